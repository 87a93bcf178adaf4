"""The iteration: Anderson acceleration, which on a linear system is GMRES with a sliding window.

Every pass preconditions the true residual. That is what lets the preconditioner run in float32 while the
answer reaches float64, and its result, an estimate of the error, makes a test that has no units.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._arrays import contract

Map = Callable[[Array], Array]


class Outcome(NamedTuple):
    iterations: Array
    residual: Array  # relative


class Preconditioner(NamedTuple):
    apply: Map
    dtype: jnp.dtype
    window: int  # how many iterates are worth mixing


class _State(NamedTuple):
    x: Array
    corrections: Array
    candidates: Array  # each iterate plus its correction
    gram: Array
    outcome: Outcome


def iterate(
    matrix: Map, preconditioner: Preconditioner, rhs: Array, guess: Array, tolerance: float, limit: int
) -> tuple[Array, Outcome]:
    """Solve `matrix(x) = rhs`, where both are scaled to be of order one."""
    window, dtype = preconditioner.window, preconditioner.dtype
    slots = jnp.arange(window)

    def unfinished(state: _State) -> Array:
        return (state.outcome.residual > tolerance) & (state.outcome.iterations < limit)

    def improve(state: _State) -> _State:
        count = state.outcome.iterations
        slot = count % window
        correction = preconditioner.apply(rhs - matrix(state.x))
        corrections = state.corrections.at[slot].set(correction)
        candidates = state.candidates.at[slot].set(state.x + correction)
        dots = jnp.tensordot(corrections, correction, rhs.ndim, precision=lax.Precision.HIGHEST).astype(rhs.dtype)
        gram = jnp.where(slots == slot, dots[:, None], jnp.where(slots[:, None] == slot, dots, state.gram))
        shares = _least_mixture(gram, slots <= count, 30 * float(jnp.finfo(dtype).eps))
        x = contract(shares, candidates)
        residual = jnp.where(dots[slot] == 0, 0, jnp.sqrt(dots[slot] / jnp.sum(x * x)))
        return _State(x, corrections, candidates, gram, Outcome(count + 1, residual))

    stack = jnp.zeros((window, *rhs.shape), rhs.dtype)
    outcome = Outcome(jnp.int32(0), jnp.full((), jnp.inf, rhs.dtype))
    start = _State(guess, stack.astype(dtype), stack, jnp.zeros((window, window), rhs.dtype), outcome)
    end = lax.while_loop(unfinished, improve, start)
    return end.x, end.outcome


def _least_mixture(gram: Array, filled: Array, ridge: float) -> Array:
    """The shares, summing to one, in which vectors with these dot products mix to the shortest."""
    lengths = jnp.sqrt(jnp.maximum(jnp.diag(gram), jnp.finfo(gram.dtype).tiny))
    inverse = jnp.where(filled, jnp.where(filled, lengths, jnp.inf).min() / lengths, 0)
    cosines = jnp.where(jnp.eye(len(gram), dtype=bool), 1 + ridge, gram / lengths / lengths[:, None])
    shares = inverse * jnp.linalg.solve(cosines, inverse)
    return shares / shares.sum()
