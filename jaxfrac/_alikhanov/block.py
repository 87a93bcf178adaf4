"""A block of time steps, and its derivative.

Differentiating the loop itself would store its buffer of increments once per step. Instead the tangent is
a second, linear march over the finished increments, by the implicit function theorem. JAX transposes that
into the backward march, and can differentiate it again.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Float

from .._base.arrays import along, contract, put, take
from .._base.progress import show_bar
from .history import OVERLAP, Steps
from .step import Past, Report, Scheme, State

Increments = Float[Array, "block+2 fields *nodes"]
CHUNK, CHUNKED_FROM = 8, 2000  # rows of the history read at a time, for fields of at least this many nodes
KEPT = "jaxfrac increments"  # all that a gradient keeps of a block, beside the state it starts from


class Block(NamedTuple):
    scheme: Scheme
    steps: Steps
    near: Float[Array, "block groups block+2"]
    far: Float[Array, "block groups fields *nodes"] | None  # the past that the exponentials hold
    state: State
    overlap: Float[Array, "2 fields *nodes"]  # the increments just before the block


class _Tangents(NamedTuple):
    state: State
    increments: Increments
    solved: tuple[Array, Array]  # the last two solutions, for a hint
    echoes: tuple[Array, Array]  # zeros, whose cotangents carry the last two adjoint solutions to the next


@eqx.filter_custom_jvp
def solve_block(block: Block, *, progress: int | None) -> tuple[Increments, Report]:
    """`progress` is the number of steps in the whole mesh, if a bar is wanted."""
    place = block.scheme.solver.settings.partition.place

    def advance(
        carry: tuple[State, Increments], row: tuple[Any, ...]
    ) -> tuple[tuple[State, Increments], Report]:
        (state, increments), (index, step, near, far) = carry, row
        past = _recall(near, increments, index + OVERLAP, far)
        older, last = (take(increments, index + k)[0] for k in range(OVERLAP))
        increment, report = block.scheme.advance(step, state, past, hint=last - step.trend * older)
        if progress:
            show_bar(step.number, progress)
        return (place(state + increment), place(put(increments, index + OVERLAP, increment))), report

    rows = jnp.arange(len(block.near)), block.steps, block.near, block.far
    (_, increments), reports = lax.scan(advance, (block.state, _buffer(block.overlap, block.near)), rows)
    return increments, reports


@solve_block.def_jvp
def _solve_block_jvp(
    primals: tuple[Block], tangents: tuple[Block], *, progress: int | None
) -> tuple[Any, Any]:
    (block,), (d_block,) = primals, tangents
    increments, reports = solve_block(block, progress=progress)
    increments = checkpoint_name(increments, KEPT)
    place = block.scheme.solver.settings.partition.place

    @jax.checkpoint
    def advance(carry: _Tangents, row: tuple[Any, ...]) -> tuple[_Tangents, None]:
        (
            (d_state, d_increments, solved, echoes),
            (index, step, d_step, near, state, past, d_past, increment),
        ) = carry, row
        d_past = _plus(contract(near, d_increments), d_past)
        w = increment[0] * (1 - step.offset)

        def defect(scheme: Scheme, step: Steps, state: State, past: Past) -> Array:
            return scheme.defect(step, scheme.equation(step, state, past), w)

        inputs, d_inputs = (block.scheme, step, state, past), (d_block.scheme, d_step, d_state, d_past)
        equation = block.scheme.equation(step, state, past)
        jacobian, d_defect = (
            block.scheme.jacobian(step, equation, w),
            eqx.filter_jvp(defect, inputs, d_inputs)[1],
        )
        hint = solved[1] - step.trend * solved[0]
        d_w, zero = block.scheme.solver.solve_for_derivative(jacobian, d_defect + echoes[0], hint)
        d_increment = eqx.filter_jvp(Scheme.increment, (*inputs, w), (*d_inputs, d_w))[1]
        d_increments = place(put(d_increments, index + OVERLAP, d_increment))
        return _Tangents(
            place(d_state + d_increment), d_increments, (solved[1], d_w), (echoes[1] + zero, -zero / 2)
        ), None

    past = _plus(contract(block.near, increments), block.far)
    d_past = d_block.far if d_block.near is None else _plus(contract(d_block.near, increments), d_block.far)
    d_state = jnp.zeros_like(block.state) if d_block.state is None else d_block.state
    d_overlap = jnp.zeros_like(block.overlap) if d_block.overlap is None else d_block.overlap
    states = lax.scan(lambda state, change: (state + change, state), block.state, increments[OVERLAP:])[1]
    steps = jnp.arange(len(past)), block.steps, d_block.steps
    rows = *steps, block.near, states, past, d_past, increments[OVERLAP:]
    zeros = (jnp.zeros_like(d_state[0]),) * 2
    start = _Tangents(d_state, _buffer(d_overlap, block.near), zeros, zeros)
    d_increments = lax.scan(advance, start, rows)[0].increments
    return (increments, reports), (d_increments, jax.tree.map(lambda _: None, reports))


def _recall(near: Array, increments: Increments, filled: Array, far: Array | None) -> Past:
    """`near · increments + far`. Large fields are worth a loop that stops at the last filled row."""
    if increments[0].size < CHUNKED_FROM or len(increments) < 2 * CHUNK:
        return _plus(contract(near, increments), far)

    def add(chunk: Array, past: Past) -> Past:
        start = jnp.minimum(chunk * CHUNK, len(increments) - CHUNK)  # the last chunk overlaps the one before
        weights = lax.dynamic_slice_in_dim(
            jnp.where(jnp.arange(len(increments)) < chunk * CHUNK, 0, near), start, CHUNK, 1
        )
        rows = lax.dynamic_slice_in_dim(increments, start, CHUNK)
        return past + sum(along(weights[:, k], 0, past.ndim) * rows[k] for k in range(CHUNK))

    start = jnp.zeros((len(near), *increments.shape[1:]), near.dtype) if far is None else far
    return lax.fori_loop(0, (filled + CHUNK - 1) // CHUNK, add, start)


def _buffer(overlap: Array, near: Array) -> Increments:
    return jnp.pad(overlap, [(0, len(near))] + [(0, 0)] * (overlap.ndim - 1))


def _plus(field: Array, other: Array | None) -> Array:
    return field if other is None else field + other
