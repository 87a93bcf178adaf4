"""The quadratic parts of u across a wall, which a straight line from a node to the wall would miss.

Leaving them out costs only O(h²). But that error swings as the wall moves through a cell, and so a derivative
in the wall's position would be of first order. With the depth ζ, the outward normal n and the diffusivity D,

    D ∂²u/∂ζ² = (storage − sources) − (D · curvature + v · n) ∂u/∂ζ − (the operator along the wall) u,

where the curvature is `−div n`. Each term is dealt with in its own way.

- The storage and the sources are in the shares of the cells; see `roles` and `moments`.
- The second term goes if u is taken as linear in `ψ = ζ / (1 + bend · ζ / 2)`, where the `bend` is
  `curvature + v · n / D`. Within a circle of the radius R and with no flow, ψ is `R log(R / r)` up to cubic
  terms. Only a Dirichlet wall takes its curvature in the plane of the grid; the others gain nothing by it.
- On a Dirichlet wall the last term is known from the wall's values. For a Robin wall, see `moments`.
"""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.arrays import along, cut, float_type, neighbour
from .._compiler.division import quotient
from .geometry import WallGeometry
from .grid import axes_of
from .operator import AxisWeights, beside_flow
from .regions import Setting, dot
from .sampler import ABOVE, BELOW, Sampler
from .walls import normal_part

# This bounds `bend · depth / 2`. A solution that is bent more is not resolved, and ψ must keep its sign.
MOST_BEND = 0.4


def bent_by_curvature(wall: WallGeometry, setting: Setting) -> WallGeometry:
    """Bends the depths. The curvature comes from the lesser of two differences, so that a corner has none."""
    curvature = jnp.zeros(())
    for k, (axis, n) in enumerate(zip(axes_of(setting.grid), wall.normal, strict=True)):
        slopes = jnp.diff(n, axis=k) / along(np.diff(axis.line), k, n.ndim).astype(float_type())
        slopes = jnp.pad(slopes, [(int(j == k),) * 2 for j in range(n.ndim)], mode="edge")
        curvature -= _minmod(cut(slopes, k, BELOW), cut(slopes, k, ABOVE))
    return _bent(wall, curvature)


def bent_by_revolution(wall: WallGeometry, sample: Sampler) -> WallGeometry:
    """Bends the depths by the curvature that a wall has around the axis of a cylindrical grid."""
    axis = sample.axes[0]
    if not axis.curvature:
        return wall
    radius = sample.spread(np.where(axis.nodes > 0, axis.nodes, np.inf), 0)
    return _bent(wall, -axis.curvature * wall.normal[0] / radius)


def bent_by_flow(
    wall: WallGeometry, velocity: Sequence[Array], weights: Sequence[AxisWeights], sample: Sampler
) -> WallGeometry:
    """Bends the depths. D is that of the scheme, for which `lower + upper ≈ 2 D / h²` along each axis."""
    widths = (np.maximum(axis.widths[BELOW], axis.widths[ABOVE]) for axis in sample.axes)
    diffusivities = [
        abs(part.lower + part.upper) * sample.spread(h * h / 2, k)
        for k, (h, part) in enumerate(zip(widths, weights, strict=True))
    ]
    speed = dot(velocity, wall.normal)
    return _bent(
        wall, quotient(speed, beside_flow(normal_part(diffusivities, wall.normal), speed * wall.size))
    )


def gain_along_wall(values: Array, weights: Sequence[AxisWeights], sample: Sampler) -> Array:
    """Applies the operator's differences to the `values` that a wall has at the foot of each node.

    Beside a jump in the values that would make the solution overshoot. So each difference is held within
    twice those of its two neighbours, and is dropped if either has the other sign.
    """
    total = jnp.zeros(())
    for k, (axis, part) in enumerate(zip(sample.axes, weights, strict=True)):
        below, above = (
            functools.partial(neighbour, axis=k, offset=s, periodic=axis.periodic) for s in (-1, 1)
        )
        gain = part.lower * (below(values) - values) + part.upper * (above(values) - values)
        total += _minmod(gain, 2 * _minmod(below(gain), above(gain)))
    return total


def _bent(wall: WallGeometry, bend: Array) -> WallGeometry:
    return wall._replace(depth=wall.depth / (1 + jnp.clip(bend * wall.depth / 2, -MOST_BEND, MOST_BEND)))


def _minmod(a: Array, b: Array) -> Array:
    """Returns the one that is nearer to zero, or zero if their signs differ."""
    return jnp.where(jnp.sign(a) == jnp.sign(b), jnp.where(abs(a) < abs(b), a, b), 0)
