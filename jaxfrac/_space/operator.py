"""What every operator hands to the assembly."""

from typing import Any, NamedTuple

import equinox as eqx
from jax import Array

from .boundaries import Side, Sides
from .fields import Field
from .grid import Grid
from .sampler import Sampler


class AxisWeights(NamedTuple):
    """One axis's share of the stencil of −A, for zero boundary data."""

    lower: Array
    upper: Array
    own: Any
    gains: tuple[
        Array, Array
    ]  # on the nodes of either side: how much a unit Neumann or Flux value adds to A u
    peclet: Array | None = None  # the largest cell Péclet number, where one above 2 does harm


class Discrete(eqx.Module):
    """An operator whose coefficients are fields on one grid."""

    @property
    def drifts(self) -> tuple[Field, ...]:
        """The coefficients of the first derivatives."""
        raise NotImplementedError

    def weights(self, sample: Sampler, axis: int, sides: tuple[Side, Side]) -> AxisWeights:
        raise NotImplementedError

    def sink(self, sample: Sampler) -> Array:
        raise NotImplementedError

    def scale(self, sample: Sampler) -> Array:
        """A field that leaves the stencil nearly self-adjoint if divided out."""
        raise NotImplementedError

    def exactly(self, sample: Sampler, field: Field) -> Array | None:
        """The continuous operator on a formula, if the scheme calls for it."""
        return None

    def inflow(self, sample: Sampler, side: Side, u: Array) -> Array | None:
        """The total flux into the domain through a side, if the operator has one."""
        return None


class Operator(eqx.Module):
    """The spatial operator of a problem, as the user writes it."""

    def _discretise(self, grid: Grid, sides: Sides) -> Discrete:
        raise NotImplementedError
