"""Tridiagonal systems along the first axis, for many lines at once."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax


class Algebra(NamedTuple):
    """What the entries of a system are."""

    times: Callable[[Array, Array], Array]
    invert: Callable[[Array], Array]
    one: Callable[[Array], Array]  # shaped like the entry that it is given


def _reciprocal(x: Array) -> Array:
    """XLA's complex division guards against overflow, at several times the cost."""
    if not jnp.iscomplexobj(x):
        return 1 / x
    size = 1 / (abs(x.real) + abs(x.imag))
    real, imag = x.real * size, x.imag * size
    size /= real * real + imag * imag
    return lax.complex(real * size, -imag * size)


def _times_block(a: Array, b: Array) -> Array:
    return functools.reduce(jnp.add, (a[:, k, None] * b[None, k] for k in range(len(b))))


def _invert_block(block: Array) -> Array:
    """Gauss-Jordan elimination, written out for a few rows."""
    rows = [list(row) for row in block]
    for k, pivot in enumerate(rows):
        inverse = _reciprocal(pivot[k])
        pivot[:] = [inverse if j == k else entry * inverse for j, entry in enumerate(pivot)]
        for row in rows[:k] + rows[k + 1 :]:
            share = row[k]
            row[:] = [(0 if j == k else entry) - share * pivot[j] for j, entry in enumerate(row)]
    return jnp.stack([jnp.stack(row) for row in rows])


def _identity_block(like: Array) -> Array:
    eye = jnp.eye(len(like), dtype=like.dtype)
    return jnp.broadcast_to(eye.reshape(eye.shape + (1,) * (like.ndim - 2)), like.shape)


NUMBERS = Algebra(jnp.multiply, _reciprocal, jnp.ones_like)
MATRICES = Algebra(
    functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST), jnp.linalg.inv, _identity_block
)
# Small matrices in the two leading axes, for many lines along the others.
BLOCKS = Algebra(_times_block, _invert_block, _identity_block)


class Tridiagonal(eqx.Module):
    """The factors of `ownᵢ xᵢ + lowerᵢ (xᵢ − xᵢ₋₁) + upperᵢ (xᵢ − xᵢ₊₁)`, with numbers or matrices in it.

    Elimination carries each row's sum instead of its diagonal, so for diffusion it only ever adds positive
    numbers and stays accurate in float32 (Grassmann, Taksar and Heyman's idea). On a periodic axis the last
    unknown is eliminated after the others.
    """

    lower: Array
    upper: Array
    inverse_pivots: Array
    seam: tuple[Array, Array] | None  # how the last unknown moves the others, and its own inverse pivot
    algebra: Algebra = eqx.field(static=True)

    def __init__(
        self, lower: Array, upper: Array, own: Array, periodic: bool, algebra: Algebra = NUMBERS
    ) -> None:
        self.lower, self.upper, self.algebra = lower, upper, algebra
        invert, one = algebra.invert, algebra.one(own[0])
        count = len(own) - periodic

        def eliminate(share: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
            lower, upper, own = row
            excess = own + self._times(lower, share)
            inverse = invert(excess + upper)
            return self._times(inverse, excess), inverse

        _, self.inverse_pivots = lax.scan(eliminate, one, (lower[:count], upper[:count], own[:count]))
        self.seam = None
        if periodic:
            held = self._sweep(own[:-1])
            self.seam = one - held, invert(own[-1] + self._from_ends(held))

    def solve(self, rhs: Array) -> Array:
        if self.seam is None:
            return self._sweep(rhs)
        response, inverse = self.seam
        rest = self._sweep(rhs[:-1])
        last = self._times(inverse, rhs[-1] + self._from_ends(rest))
        return jnp.concatenate([rest + jax.vmap(self._times, (0, None))(response, last), last[None]])

    def _sweep(self, rhs: Array) -> Array:
        def down(previous: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
            inverse, lower, value = row
            value = self._times(inverse, value + self._times(lower, previous))
            return value, value

        def up(following: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
            inverse, upper, value = row
            value += self._times(inverse, self._times(upper, following))
            return value, value

        zero, count = jnp.zeros_like(rhs[0]), len(rhs)
        _, partial = lax.scan(down, zero, (self.inverse_pivots, self.lower[:count], rhs))
        return lax.scan(up, zero, (self.inverse_pivots, self.upper[:count], partial), reverse=True)[1]

    def _from_ends(self, values: Array) -> Array:
        return self._times(self.lower[-1], values[-1]) + self._times(self.upper[-1], values[0])

    def _times(self, a: Array, b: Array) -> Array:
        return self.algebra.times(a, b)


def transposed(linear: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """The transpose of a linear map between arrays of one shape."""
    return lambda values: jax.vjp(linear, jnp.zeros_like(values))[1](values)[0]
