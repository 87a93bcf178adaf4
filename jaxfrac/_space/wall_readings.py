"""A wall as the unknowns see it, and data read on it.

`Nonlinear` data need the solution on the wall. Every field gets the same rule, so that what a surface
reaction takes from one field it gives to another. A node at the depth d has an inner neighbour along each
axis, h away. With the slope u′ from there to the node, and the second derivative u″ there, the rule is

    u + Σ_axes d |n| u′ + max(d, 0) (d + |n| h) u″ / 2.

So a node outside interpolates along a line, and a node inside extrapolates along a parabola.

Where a wall follows a grid line, `moments` changes the shares so that `u + d ∂u/∂n` is right as it is. The
slope on the wall then comes from the balances of the node's cell and the next, whose shares have the ratio r.
With the second derivative u″ₜ along the wall, through faces with the aperture `s = 1/2 + d / h`, they give

    ∂u/∂n = u′ + h r (u″ + u″ₜ) − h s u″ₜ.

Adding `d² u″ₜ` to the reading does for any flux what the widened faces do for a Robin wall. So the rule is

    u + d (u′ + h r u″ + h (r − 1/2) u″ₜ).
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from .._base.arrays import cut, neighbour
from .axis import SURFACE
from .fields import Field
from .geometry import WallGeometry
from .moments import SHARPNESS
from .sampler import ABOVE, BELOW, Sampler

LEAST_SHARE = 0.5  # It bounds r in a thin part. Beside a flat wall the next cell has at least 5/8.


def seen_from(sample: Sampler, wall: WallGeometry, is_radial: bool) -> WallGeometry:
    """Returns a wall on the nodes of `sample`. For a radial operator, its area grows with the radius."""
    wall, axis = jax.tree.map(sample.crop, wall), sample.axes[0]
    if not (axis.curvature and is_radial):
        return wall
    spread = lambda values: sample.spread(values, 0)
    middle, n = (axis.faces[BELOW] + axis.faces[ABOVE]) / 2, wall.normal[0]
    depth = jnp.where(wall.area > 0, wall.depth, 0)
    radius = spread(middle) + n * (depth + n * spread(axis.nodes - middle))
    # This is the surface of revolution at the wall, over its mean in the cell.
    widening = abs(radius) ** axis.curvature * spread(SURFACE[axis.curvature] * axis.sizes / axis.volumes)
    return wall._replace(area=widening * wall.area, outward=(widening * wall.outward[0], *wall.outward[1:]))


def faces_of(apertures: Sequence[Array], sample: Sampler) -> list[Array]:
    """Cuts the apertures of the whole grid down to the faces of the nodes of `sample`."""
    pairs = enumerate(zip(apertures, sample.axes, strict=True))
    return [cut(sample.crop(faces, skip=k), k, slice(axis.stop + 1)) for k, (faces, axis) in pairs]


def read_on_wall(
    field: Field, wall: WallGeometry, apertures: Sequence[Array], shares: Array, sample: Sampler
) -> Array:
    """Reads a field at the foot of each node."""
    faces = faces_of(apertures, sample)
    state = [_on_wall(sample.crop(u), wall, faces, shares, sample) for u in sample.state if field.nonlinear]
    return sample.at(field, wall.foot, state)


def _on_wall(u: Array, wall: WallGeometry, faces: Sequence[Array], shares: Array, sample: Sampler) -> Array:
    depth, reach, change = jnp.where(wall.area > 0, wall.depth, 0), jnp.zeros(()), jnp.zeros(())
    seconds = [_second_derivative(u, faces[k], sample, k) for k in range(sample.ndim)]
    for k, (axis, n) in enumerate(zip(sample.axes, wall.normal, strict=True)):
        inner = functools.partial(_of_inner_neighbour, n=n, axis=k, periodic=axis.periodic)
        inverse_width = jnp.where(n > 0, *_inverse_widths(faces[k], sample, k))
        across, tangential = inner(seconds[k]), inner(sum(seconds) - seconds[k])
        ratio = shares / jnp.maximum(inner(shares), LEAST_SHARE)
        aligned = depth * wall.size * (ratio * across + (ratio - 1 / 2) * tangential)
        slanted = jnp.maximum(depth, 0) * (depth + abs(n) * sample.spread(axis.sizes, k)) * across / 2
        bend = jnp.where(inverse_width > 0, slanted + n**SHARPNESS * (aligned - slanted), 0)
        reach += depth * abs(n) * inverse_width
        change += depth * abs(n) * inverse_width * (u - inner(u)) + bend
    # In the very corner of a cell, the node's own value would get a negative weight, which is unstable.
    return u + change / jnp.maximum(-reach, 1)


def _of_inner_neighbour(values: Array, n: Array, axis: int, periodic: bool) -> Array:
    return jnp.where(n > 0, neighbour(values, axis, -1, periodic), neighbour(values, axis, 1, periodic))


def _inverse_widths(faces: Array, sample: Sampler, k: int) -> tuple[Array, Array]:
    """Returns `1 / h` for the links below and above each node, or zero where they are closed."""
    inverse_widths = (faces > 0) * sample.spread(sample.axes[k].inverse_widths, k)
    return cut(inverse_widths, k, BELOW), cut(inverse_widths, k, ABOVE)


def _second_derivative(u: Array, faces: Array, sample: Sampler, k: int) -> Array:
    """It is zero unless both of the node's links along the axis are open."""
    axis, (below, above) = sample.axes[k], _inverse_widths(faces, sample, k)
    lower, upper = (neighbour(u, k, step, axis.periodic) for step in (-1, 1))
    second = ((upper - u) * above - (u - lower) * below) / sample.spread(axis.sizes, k)
    return jnp.where((below > 0) & (above > 0), second, 0)
