"""What space hands to linear algebra."""

import equinox as eqx
from jax import Array

from .arrays import neighbour


class Stencil(eqx.Module):
    """`(L u)ᵢ = ownᵢ uᵢ + Σ_axes lowerᵢ (uᵢ − uᵢ₋₁) + upperᵢ (uᵢ − uᵢ₊₁)`; diffusion has positive weights.

    Past the end of an axis `u` wraps around or is zero. Holding the row sum `own` rather than the diagonal
    keeps a small sink or time shift from being lost beside weights of size 1/h². Every array broadcasts
    against `u`, with length one along the axes on which it is constant.
    """

    lower: tuple[Array, ...]
    upper: tuple[Array, ...]
    own: Array
    periodic: tuple[bool, ...] = eqx.field(static=True)

    def __call__(self, u: Array) -> Array:
        total = self.own * u
        for axis, periodic in enumerate(self.periodic):
            total += self.lower[axis] * (u - neighbour(u, axis, -1, periodic))
            total += self.upper[axis] * (u - neighbour(u, axis, +1, periodic))
        return total

    def shifted(self, shift: Array) -> "Stencil":
        return Stencil(self.lower, self.upper, self.own + shift, self.periodic)

    def divided(self, scale: Array) -> "Stencil":
        lower, upper = (tuple(weight / scale for weight in side) for side in (self.lower, self.upper))
        return Stencil(lower, upper, self.own / scale, self.periodic)


class Line(eqx.Module):
    """One axis alone: `−d²/dx²` with that axis's boundaries, and the sizes of the cells around its nodes."""

    stencil: Stencil
    sizes: Array
    has_sine_modes: bool = eqx.field(static=True)
