"""The operator in conservative form, by finite volumes around the nodes."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.arrays import along, cut, quotient
from .boundaries import Dirichlet, Flux, Periodic, Side, Sides
from .fields import Field, per_axis
from .grid import Grid
from .operator import AxisWeights, Discrete, Operator
from .sampler import ABOVE, BELOW, Sampler


class Transport(Operator):
    """`A u = div(diffusivity · grad u) − div(velocity · u) − decay · u`, in the grid's geometry.

    It conserves mass, and is right for coefficients that jump. `diffusivity` and `velocity` are one field
    for all axes, or a tuple with one for each. Where the cell Péclet number `|v| h / D` exceeds 2, central
    fluxes can oscillate and `solve` warns; `upwind=True` then keeps the scheme monotone in space, at first
    order, with Scharfetter and Gummel's fluxes.
    """

    diffusivity: Any
    velocity: Any = 0.0
    decay: Any = 0.0
    upwind: bool = eqx.field(default=False, static=True, kw_only=True)

    def _discretise(self, grid: Grid, sides: Sides) -> Discrete:
        diffusivity = per_axis(self.diffusivity, "diffusivity", grid, positive=True)
        velocity = per_axis(self.velocity, "velocity", grid)
        return _Volumes(diffusivity, velocity, Field(self.decay, "decay", grid), self.upwind)


class _Volumes(Discrete):
    """The flux up through a face is `exchange · (u_below − u_above) + velocity · u_below`."""

    diffusivity: tuple[Field, ...]
    velocity: tuple[Field, ...]
    decay: Field
    upwind: bool = eqx.field(static=True)

    @property
    def drifts(self) -> tuple[Field, ...]:
        return self.velocity

    def weights(self, sample: Sampler, axis: int, sides: tuple[Side, Side]) -> AxisWeights:
        line = sample.axes[axis]
        diffusivity, velocity, exchange, peclet = self._faces(sample, axis)
        inner, carries = line.widths > 0, np.ones(len(line.widths))
        carries[[-side.end for side in sides if side.kind is Flux]] = 0  # a Flux value includes the advection

        def through(values: Any, faces: slice, mask: Any = 1.0) -> Array:
            """A flux density on the faces below or above the nodes, per unit of their volume."""
            return cut(values, axis, faces) * sample.spread((line.areas * mask)[faces] / line.volumes, axis)

        unit = np.ones((1,) * sample.ndim, diffusivity.dtype)
        low, high = (unit if side.kind is Flux else diffusivity for side in sides)
        return AxisWeights(
            lower=through(exchange + velocity, BELOW, inner),
            upper=through(exchange, ABOVE, inner),
            own=through(velocity, ABOVE, carries) - through(velocity, BELOW, carries),
            gains=(through(low, BELOW), through(high, ABOVE)),
            peclet=None if self.upwind or self.velocity[axis].zero else abs(peclet).max(),
        )

    def sink(self, sample: Sampler) -> Array:
        return sample.nodes(self.decay)

    def scale(self, sample: Sampler) -> Array:
        return jnp.ones((1,) * sample.ndim)

    def inflow(self, sample: Sampler, side: Side, u: Array) -> Array:
        axis, line = side.axis, sample.axes[side.axis]
        if side.kind in (Dirichlet, Periodic):
            # Extrapolated from up to three faces. Those beside a Dirichlet node are left out: it holds g(tₙ)
            # while its neighbour saw g(t_{n−θ}), and dividing that mismatch by h would cost an order.
            skip = int(side.kind is Dirichlet and len(line.line) > 5)
            count, last = min(2, len(line.line) - 2), len(line.line) - 1
            start = last - skip - count if side.end else 1 + skip
            strip = sample.window(axis, start, start + count)
            _, velocity, exchange, _ = self._faces(strip, axis)
            below, above = strip.flanks(u, axis)
            near = strip.axes[axis]
            distances = (near.faces - line.line[-side.end]) / near.widths[0]
            shares = np.linalg.inv(np.vander(distances))[-1] * near.areas
            density = -side.outward * (exchange * (below - above) + velocity * below)
        else:
            strip = sample.side(axis, side.end)
            shares, density = strip.axes[axis].areas[[-side.end]], strip.nodes(side.value)
            if side.kind is not Flux:
                face = slice(side.end, side.end + 1)
                diffusivity, velocity = (cut(values, axis, face) for values in self._faces(strip, axis)[:2])
                slope = density - strip.nodes(side.coefficient) * strip.crop(u)
                density = diffusivity * slope - side.outward * velocity * strip.crop(u)
        for k, other in enumerate(sample.axes):
            density = density * along(shares if k == axis else other.volumes, k, sample.ndim).astype(u.dtype)
        return density.sum()

    def _faces(self, sample: Sampler, axis: int) -> tuple[Array, Array, Array, Array]:
        """Diffusivity, velocity, exchange and Péclet number on the faces across one axis."""
        line = sample.axes[axis]
        diffusivity = sample.conductance(self.diffusivity[axis], axis)
        velocity = sample.faces(self.velocity[axis], axis)
        peclet = quotient(velocity, diffusivity) * sample.spread(line.widths, axis)
        exchange = diffusivity * sample.spread(line.inverse_widths, axis)
        exchange = exchange * _bernoulli(peclet) if self.upwind else exchange - velocity / 2
        return diffusivity, velocity, exchange, peclet


def _bernoulli(x: Array) -> Array:
    """`x / (exp(x) − 1)`, without overflow and with good derivatives at zero."""
    small = abs(x) < 0.01
    size, near = jnp.where(small, 1, abs(x)), jnp.where(small, x, 0)
    downwind = size * jnp.exp(-size) / -jnp.expm1(-size)
    return jnp.where(small, 1 - near / 2 + near**2 / 12 - near**4 / 720, downwind + jnp.maximum(-x, 0))
