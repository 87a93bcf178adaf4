"""Choosing the steps: whether to take one, how long to make the next, and when to give up."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._base.arrays import epsilon

SAFETY, MOST_GROWTH, MOST_SHRINKING = 0.85, 5.0, 0.1
AFTER_FAILURE = 0.25  # of a step whose equation could not be solved
SUDDEN = 100  # times the error that the steps before would lead one to expect
MOST_STALLS = 12  # of the linear solves
FORGIVEN = 4  # steps taken that make up for one


class End(enum.IntEnum):
    RUNNING = 0
    DONE = 1
    OUT_OF_STEPS = 2
    COLLAPSED = 3
    STALLED = 4
    BAD_INPUT = 5


class Pace(NamedTuple):
    """An origin is a listed time or a jump that was found: the solution may be singular there."""

    tau: Array  # the length to try next
    elapsed: Array  # since the origin
    longest: Array  # step since the origin
    error: Array  # of the last steps taken
    last_tau: Array
    is_at_rest: Array
    was_rejected: Array
    is_noisy: Array  # whether some entries have turned out to be round-off

    @classmethod
    def first(cls, gap: Array, rtol: float) -> "Pace":
        zero, no = jnp.zeros_like(gap), jnp.array(False)
        return cls(gap * min(1e-2, rtol**0.5), zero, zero, zero, gap, no, no, no)


class Trial(NamedTuple):
    """A step that was tried. Its errors are in units of what is allowed, and infinite if it has no root."""

    tau: Array
    error: Array
    error_above_noise: Array
    drift: Array  # what the error would grow to by the next kept time, if it were of low order
    change: Array  # of the state, in the same units
    time: Array
    to_go: Array  # until the next time that is kept
    lands: Array


def weight(pace: Pace, trial: Trial, rtol: float) -> Array:
    """How much of a step's error counts.

    What the singular start spoils has faded by the next kept time, so the estimate counts by how far the step
    is towards it. What it adds to a total never fades, but is of higher order: that sets a floor. The floor
    itself must sink towards the origin, where the solution looks alike at every scale.
    """
    share = jnp.minimum((pace.elapsed + trial.tau) / (pace.elapsed + trial.to_go), 1)
    return jnp.maximum(share, jnp.minimum(rtol ** (1 / 3), jnp.sqrt(share)))


def judge_step(pace: Pace, trial: Trial, rtol: float) -> tuple[Array, Pace]:
    """Whether the step is taken, and the pace after it."""
    tau, counted = trial.tau, weight(pace, trial, rtol)
    crawls = tau < min(0.05, 3 * rtol**0.25) * pace.elapsed
    is_noisy = pace.is_noisy | (
        crawls & (counted * trial.error > 1) & (counted * trial.error_above_noise <= 1)
    )
    error = counted * jnp.where(is_noisy, trial.error_above_noise, trial.error)

    # An error that comes from nowhere is a jump that nobody listed. It is of low order and counts in full,
    # until the step is too short to matter.
    expected = pace.error * (tau / pace.last_tau) ** 4
    is_sudden = (trial.error_above_noise > SUDDEN * expected) & (pace.elapsed > tau)
    error = jnp.where(is_sudden, jnp.maximum(error, 3 * trial.drift), error)
    too_short = jnp.maximum(rtol * jnp.minimum(trial.to_go, pace.longest), 64 * epsilon() * abs(trial.time))
    jumps = is_sudden & (error > 1) & (error < jnp.inf) & (tau < too_short) & (pace.elapsed > 10 * tau)
    is_taken = (error <= 1) | jumps

    # At an origin the error falls only slowly with the step.
    power = jnp.where((pace.elapsed == 0) & (error > 1), 1.0, 0.25)
    least = jnp.where(pace.elapsed == 0, MOST_SHRINKING**2, MOST_SHRINKING)
    factor = jnp.clip(SAFETY * error**-power, least, jnp.where(pace.was_rejected, 1, MOST_GROWTH))
    factor = jnp.where(jumps, 1, jnp.where(error < jnp.inf, factor, AFTER_FAILURE))
    # A step that was cut short to land says little about the next.
    proposal = jnp.where(
        is_taken & trial.lands & (factor > 1), jnp.maximum(pace.tau, factor * tau), factor * tau
    )

    restarts = jumps | trial.lands
    taken = Pace(
        proposal,
        jnp.where(restarts, 0, pace.elapsed + tau),
        jnp.where(restarts, 0, jnp.maximum(pace.longest, tau)),
        jnp.maximum(trial.error_above_noise, 0.3 * jnp.minimum(expected, 1e3 * trial.error_above_noise)),
        tau,
        trial.change < 1e-3,
        jnp.array(False),
        is_noisy,
    )
    rejected = pace._replace(tau=proposal, was_rejected=jnp.array(True), is_noisy=is_noisy)
    return is_taken, Pace(*(jnp.where(is_taken, *pair) for pair in zip(taken, rejected, strict=True)))


def longest_step(pace: Pace, to_go: Array, since_start: Array, rtol: float) -> Array:
    """The derivatives of a solution need steps even where it does not. At rest they get a graded mesh."""
    share, gap = min(0.4, 3 * rtol**0.2), pace.elapsed + to_go
    graded = jnp.maximum(share**2 * gap / 4, share * jnp.sqrt(pace.elapsed * gap))
    return jnp.where(pace.is_at_rest, graded, share * (since_start + to_go))


def has_collapsed(pace: Pace, horizon: Array) -> Array:
    return ~(pace.tau > jnp.maximum(4 * epsilon() * pace.elapsed, epsilon() ** 3 * horizon))
