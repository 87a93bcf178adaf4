"""Newton's method, with backtracking."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .krylov import Map, Outcome

LIMIT = 50
SHORTEST = 1e-4  # the least fraction of a correction that is tried


class _State(NamedTuple):
    x: Array
    defect: Array
    rounds: Array
    settled: Array
    linear: Outcome


def newton(
    defect: Map, correct: Callable[[Array, Array], tuple[Array, Outcome]], base: Array, tolerance: float
) -> tuple[Array, Outcome, Array]:
    """A root of `defect` near zero, the work of the linear solves, and whether it was found.

    The root is a change to `base`, so it is measured against the size of the two together.
    """

    def unfinished(state: _State) -> Array:
        return ~state.settled & (state.rounds < LIMIT) & jnp.isfinite(state.defect).all()

    def improve(state: _State) -> _State:
        correction, linear = correct(state.x, state.defect)
        settled = (abs(correction) <= tolerance * jnp.max(abs(base) + abs(state.x))).all()
        before = abs(state.defect).max()

        def no_better(trial: tuple[Array, Array]) -> Array:
            fraction, after = trial
            return (fraction > 1) | ~(settled | (abs(after) < before).all() | (fraction < SHORTEST))

        def halve(trial: tuple[Array, Array]) -> tuple[Array, Array]:
            return trial[0] / 2, defect(state.x + trial[0] / 2 * correction)

        fraction, after = lax.while_loop(no_better, halve, (jnp.full((), 2, base.dtype), state.defect))
        linear = Outcome(state.linear.iterations + linear.iterations, linear.residual)
        return _State(state.x + fraction * correction, after, state.rounds + 1, settled, linear)

    zero, idle = jnp.zeros_like(base), Outcome(jnp.int32(0), jnp.zeros((), base.dtype))
    end = lax.while_loop(
        unfinished, improve, _State(zero, defect(zero), jnp.int32(0), jnp.array(False), idle)
    )
    return end.x, end.linear, end.settled
