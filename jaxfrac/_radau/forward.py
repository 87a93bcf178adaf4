"""The march itself: one loop that tries a step, and takes it or tries again."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._base.arrays import epsilon, negligible, put, take
from .._base.progress import show_bar
from .._base.xla import most_in_batch, reduce_together
from .control import (
    AFTER_FAILURE,
    FORGIVEN,
    MOST_STALLS,
    End,
    Pace,
    Trial,
    has_collapsed,
    judge_step,
    longest_step,
)
from .course import Course, Place
from .memory import Stages, State
from .record import Log, Span
from .step import WORST_FIT, Equation, Root, estimate_error, largest_ratio
from .tableau import probes

ROUNDS = 8  # of Newton's method, before a shorter step is tried; a given mesh is worth more
OFF_THE_START = 1e-5  # the fraction of a stretch's first step at which its data are first read
TOO_COARSE = 0.05  # the mean error, over the mean size, at which a given mesh draws a warning


class Tape(NamedTuple):
    """What a derivative needs of the march."""

    steps: Array
    widths: Array
    increments: Array  # of the last steps, in a ring, and a spare slot


class Report(NamedTuple):
    end: Array
    steps: Array
    rejected: Array
    stalls: Array
    iterations: Array  # in each stretch
    residuals: Array
    peclet: Array | None
    coarse_at: Array  # NaN unless a given mesh is too coarse
    calm_size: Array  # the largest value when the steps were last long
    time: Array  # that was reached
    tried: Array  # the end of the last step tried
    y: Array
    largest: Array


class _Carry(NamedTuple):
    state: State
    place: Place
    pace: Pace
    logs: tuple[Log, ...]
    report: Report
    tape: Tape | None


def forward(course: Course, is_valid: Array, taping: bool) -> tuple[list[Any], Report, Tape | None]:
    plan, ts = course.plan, course.ts
    state, place = course.begin()
    logs = tuple(channel.open(state.y) for channel in course.channels)
    zero, none = jnp.zeros((), ts.dtype), jnp.int32(0)
    pace = Pace.first(_to_go(course, place, logs), plan.rtol) if plan.rtol else Pace.first(zero + jnp.inf, 1)
    peclet = None if jax.eval_shape(lambda: course.dynamics.peclet(state.y, zero)) is None else zero
    end = jnp.where(is_valid, End.RUNNING, End.BAD_INPUT).astype(none.dtype)
    tallies = jnp.zeros(len(ts) - 1, none.dtype), jnp.zeros(len(ts) - 1, ts.dtype)
    report = Report(
        end, none, none, none, *tallies, peclet, zero + jnp.nan, zero, ts[0], ts[:2].mean(), zero, zero
    )
    tape = None
    if taping:
        tape = Tape(
            none,
            jnp.ones(plan.max_steps + 1, ts.dtype),
            plan.linear.partition.zeros(plan.taped + 1, place.last),
        )
    running = lambda carry: most_in_batch(carry.report.end == End.RUNNING)
    last = lax.while_loop(
        running, functools.partial(_try_step, course), _Carry(state, place, pace, logs, report, tape)
    )
    report = last.report._replace(y=last.state.y, largest=last.place.largest.max())
    return [log.values for log in last.logs], report, last.tape and last.tape._replace(steps=report.steps)


def _try_step(course: Course, carry: _Carry) -> _Carry:
    (state, place, pace, logs, report, tape), rtol = carry, course.plan.rtol
    is_running, to_go = report.end == End.RUNNING, _to_go(course, place, logs)
    tau = (
        jnp.minimum(pace.tau, longest_step(pace, to_go, report.time - course.ts[0], rtol))
        if rtol
        else pace.tau
    )
    span = _span_of(course, place, tau)

    equation = course.equation(state, span)
    root = course.root(equation, place, span, ROUNDS if rtol else 2 * ROUNDS)
    sizes = course.sizes(state.y, root.increments, span)
    estimate = _estimate(course, equation, span, root.increments)
    found = root.found & (sizes.max() < jnp.inf)
    if rtol:
        allowance = course.allowance(place)
        allowed = allowance.of(sizes)
        errors = (largest_ratio(estimate, allowed + floor) for floor in (0, allowance.round_off(sizes)))
        error, above_noise = (jnp.where(found, error, jnp.inf) for error in errors)
        change = largest_ratio(root.increments[-1], allowed)
        # A wave's error goes on growing through its velocity.
        drift = (
            largest_ratio(
                estimate * jnp.maximum(1, to_go / course.tau(span)) ** course.memory.excess,
                allowed + allowance.round_off(sizes),
            )
            if state.velocity is not None
            else above_noise
        )
        trial = Trial(course.tau(span), error, above_noise, drift, change, report.time, to_go, span.lands)
        is_taken, pace = judge_step(pace, trial, rtol)
    else:
        is_taken, pace = found, _keep_to_mesh(pace, course.tau(span), found, span.lands)
    is_taken &= is_running

    if tape is not None:
        slot = jnp.where(is_taken, report.steps % course.plan.taped, course.plan.taped)
        widths = put(tape.widths, jnp.where(is_taken, report.steps, course.plan.max_steps), span.width)
        tape = Tape(tape.steps, widths, put(tape.increments, slot, root.increments))
    logs = tuple(
        channel.write(log, span, state.y, root.increments, is_taken)
        for channel, log in zip(course.channels, logs, strict=True)
    )
    after = (
        course.advanced(state, span, root.increments, is_taken),
        course.moved(place, span, root.increments, sizes, is_taken),
    )
    report = _noted(course, report, span, root, estimate, *after, pace, is_taken)
    return _Carry(*after, pace, logs, report, tape)


def _to_go(course: Course, place: Place, logs: tuple[Log, ...]) -> Array:
    """The time until the next that is kept or listed."""
    stretch = course.span(place, place.fraction).stretch
    marks = (
        channel.upcoming(log.cursor, stretch) for channel, log in zip(course.channels, logs, strict=True)
    )
    return (functools.reduce(jnp.minimum, marks, jnp.ones(())) - place.fraction) * course.length(stretch)


def _span_of(course: Course, place: Place, tau: Array) -> Span:
    """A step of about `tau`, which lands if it nearly would, and which the clock can add without rounding."""
    span = course.span(place, tau)
    width, left = tau / course.length(span.stretch), 1 - span.start
    width = jnp.where(width > 64 * epsilon(), (span.start + width) - span.start, width)
    return span._replace(width=jnp.where(1.1 * width < left, width, left))


def _estimate(course: Course, equation: Equation, span: Span, increments: Stages) -> Array:
    first, later = ([OFF_THE_START, WORST_FIT], [0, WORST_FIT]) if course.plan.rtol else ([WORST_FIT],) * 2
    is_first, dtype = span.start == 0, span.start.dtype
    pick = lambda of: lax.select(is_first, jnp.asarray(of(first), dtype), jnp.asarray(of(later), dtype))
    return estimate_error(equation, increments, pick(probes), course.times(span, pick(list)))


def _keep_to_mesh(pace: Pace, tau: Array, found: Array, lands: Array) -> Pace:
    """A given step is split only if its equation cannot be solved whole."""
    proposal = jnp.where(found, jnp.where(lands, jnp.inf, 2 * tau), AFTER_FAILURE * tau)
    return pace._replace(tau=proposal, elapsed=pace.elapsed + found * tau)


def _noted(
    course: Course,
    report: Report,
    span: Span,
    root: Root,
    estimate: Array,
    state: State,
    place: Place,
    pace: Pace,
    is_taken: Array,
) -> Report:
    """The report after one more try."""
    plan, ts, is_running = course.plan, course.ts, report.end == End.RUNNING
    tried, steps = course.times(span, jnp.ones((), ts.dtype)), report.steps + is_taken
    stalls = jnp.maximum(report.stalls + FORGIVEN * (root.stalled & is_running) - is_taken, 0)
    is_hopeless = root.stalled & (plan.rtol is None and course.dynamics.is_affine)
    endings = {
        End.DONE: place.stretch == len(ts) - 1,
        End.STALLED: is_hopeless | (stalls > FORGIVEN * MOST_STALLS),
        End.COLLAPSED: ~is_taken & has_collapsed(pace, ts[-1] - ts[0]),
        End.OUT_OF_STEPS: steps == plan.max_steps,
    }
    end = report.end
    for ending, holds in reversed(endings.items()):
        end = jnp.where(is_running & holds, int(ending), end)
    peclet, coarse_at = report.peclet, report.coarse_at
    if peclet is not None:
        peclet = jnp.where(is_taken, jnp.maximum(peclet, course.dynamics.peclet(state.y, tried)), peclet)  # type: ignore[arg-type]
    if plan.rtol is None:
        total = reduce_together(lax.add, 0, abs(estimate) / (place.largest + negligible()))[0]
        is_coarse = (
            is_taken
            & (span.stretch > 0)
            & (total > TOO_COARSE * estimate.size)
            & (course.tau(span) > 0.02 * pace.elapsed)
            & (pace.elapsed > 0.1 * (ts[-1] - ts[0]))
        )
        coarse_at = jnp.where(is_coarse & jnp.isnan(coarse_at), report.time, coarse_at)
    time = jnp.where(is_taken, tried, report.time)
    if plan.progress:
        done = lambda time, end: most_in_batch(
            jnp.where(
                end == End.DONE, 100, jnp.minimum(100 * (time - ts[0]) / (ts[-1] - ts[0]), 99).astype(int)
            )
        )
        show_bar(done(report.time, report.end), done(time, end), 100, "%")
    add = lambda tally, value: put(tally, span.stretch, value(take(tally, span.stretch)))
    is_calm = is_taken & (course.tau(span) > 1e-3 * (time - ts[0]))
    return report._replace(
        end=end,
        steps=steps,
        rejected=report.rejected + (is_running & ~is_taken),
        stalls=stalls,
        iterations=add(report.iterations, lambda count: count + is_running * root.work.iterations),
        residuals=add(
            report.residuals, lambda old: jnp.where(is_taken, jnp.maximum(old, root.work.residual), old)
        ),
        peclet=peclet,
        coarse_at=coarse_at,
        calm_size=jnp.where(is_calm, place.largest.max(), report.calm_size),
        time=time,
        tried=jnp.where(is_running, tried, report.tried),
    )
