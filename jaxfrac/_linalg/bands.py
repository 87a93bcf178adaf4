"""A matrix on a grid as its diagonals, the form that multigrid's wider coarse stencils need."""

import functools
import itertools
import math
from collections.abc import Iterable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.arrays import along, neighbour
from .._base.stencil import Stencil
from .tridiagonal import MATRICES, Tridiagonal

Offset = tuple[int, ...]


class Bands(eqx.Module):
    """`(M u)ᵢ = Σ entries[offset]ᵢ u_{i+offset}`."""

    entries: dict[Offset, Array]
    periodic: tuple[bool, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, stencil: Stencil, shape: tuple[int, ...]) -> "Bands":
        ndim = len(shape)
        entries = {(0,) * ndim: stencil.own + sum(stencil.lower) + sum(stencil.upper)}
        for axis, step in itertools.product(range(ndim), (-1, 1)):
            weight = (stencil.lower if step < 0 else stencil.upper)[axis]
            target = np.arange(shape[axis]) + step
            inside = stencil.periodic[axis] | ((target >= 0) & (target < shape[axis]))
            entries[replaced((0,) * ndim, axis, step)] = jnp.where(along(inside, axis, ndim), -weight, 0)
        return cls({key: jnp.broadcast_to(entry, shape) for key, entry in entries.items()}, stencil.periodic)

    @property
    def shape(self) -> tuple[int, ...]:
        return next(iter(self.entries.values())).shape

    def __call__(self, u: Array) -> Array:
        return total(entry * self.shift(u, offset) for offset, entry in self.entries.items())

    def shift(self, field: Array, offset: Offset) -> Array:
        for axis, step in enumerate(offset):
            field = neighbour(field, axis, step, self.periodic[axis])
        return field

    def transposed(self) -> "Bands":
        opposite = lambda offset: tuple(-step for step in offset)
        return Bands(
            {key: self.shift(self.entries[opposite(key)], key) for key in self.entries}, self.periodic
        )

    def lines(self, offsets: Iterable[Offset]) -> Tridiagonal:
        """The systems along the first axis that these bands make, each lumped onto its own line."""
        offsets = list(offsets)
        lower, diagonal, upper = (
            total(self.entries[o] for o in offsets if o[0] == step) for step in (-1, 0, 1)
        )
        return Tridiagonal(-lower, -upper, lower + diagonal + upper, self.periodic[0])

    def planes(self) -> Tridiagonal:
        """The whole matrix, with a small dense block for each position on the first axis."""
        count, *plane = self.shape
        identity = np.eye(math.prod(plane)).reshape(-1, *plane)
        blocks: dict[int, list[Array]] = {-1: [], 0: [], 1: []}
        for offset, entry in self.entries.items():
            picks = np.roll(identity, offset[1:], range(1, len(offset))).reshape(len(identity), -1)
            blocks[offset[0]].append(entry.reshape(count, -1, 1) * picks)
        lower, diagonal, upper = map(total, blocks.values())
        return Tridiagonal(-lower, -upper, lower + diagonal + upper, self.periodic[0], MATRICES)


def replaced(offset: Offset, axis: int, step: int) -> Offset:
    return (*offset[:axis], step, *offset[axis + 1 :])


def total(fields: Iterable[Array]) -> Array:
    return functools.reduce(jnp.add, fields)
