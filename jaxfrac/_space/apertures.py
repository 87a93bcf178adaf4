"""The share of each face of the cells that lies inside a region, from the level at the corners of the faces.

On a smooth wall the level is taken as linear between those. That would cut off a vertex, where two walls
meet, and by an amount that changes fast as the vertex crosses a face. So in 2D, a face whose two ends see
different walls is cut by the tangent line of each. Its inside is what both leave at a convex vertex, and what
either leaves at a reflex one. That is exact for a polygon, even where only its tip reaches through the face.
Where two curved walls meet, the tangents do no better than the chord.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.arrays import cut
from .._compiler.division import quotient
from .regions import OPPOSITE, Level, dot
from .sampler import ABOVE, BELOW

# Between these cosines of the angle from one normal to the other, which are 20° and 32°, a smooth wall turns
# into a vertex. A circle turns by 20° within a cell at a radius of three cells.
SMOOTH, VERTEX = 0.94, 0.85


def apertures_of(level: Level, sizes: Sequence[np.ndarray], has_vertices: bool) -> tuple[Array, ...]:
    """Returns the apertures of the faces across each axis, for cells of these sizes."""
    apertures = [_aperture(level.distance, axis) for axis in range(len(sizes))]
    if has_vertices and len(sizes) == 2:
        return tuple(_with_vertices(apertures[k], level, 1 - k, sizes[1 - k]) for k in range(2))
    return tuple(apertures)


def around(values: Array, axes: Sequence[int]) -> list[Array]:
    """Lists the values at both ends of each cell along some axes, with the last axis changing fastest."""
    parts = [values]
    for axis in axes:
        parts = [cut(part, axis, end) for part in parts for end in (BELOW, ABOVE)]
    return parts


def _aperture(distance: Array, axis: int) -> Array:
    """Returns the inside share of each face across an axis. A face is a point, a segment or a rectangle."""
    corners = around(distance, [k for k in range(distance.ndim) if k != axis])
    if len(corners) == 1:
        return (distance < 0).astype(distance.dtype)
    if len(corners) == 2:
        return _share_of_segment(*corners)
    # Four triangles about the centre favour neither diagonal.
    ring = jnp.stack([corners[k] for k in (0, 1, 3, 2)])
    return _share_of_triangle(ring, jnp.roll(ring, 1, 0), ring.mean(0, keepdims=True)).mean(0)


def _share_of_segment(a: Array, b: Array) -> Array:
    """Returns the share of a segment on which a linear function is negative, from its values at the ends."""
    is_cut = (a < 0) != (b < 0)
    inner, outer = jnp.where(a < 0, a, b), jnp.where(a < 0, b, a)
    return jnp.where(is_cut, quotient(inner, jnp.where(is_cut, inner - outer, 1)), a < 0)


def _share_of_triangle(a: Array, b: Array, c: Array) -> Array:
    """Does the same for a triangle. The line of zeros always crosses the edge from the least to the most."""
    low, high = jnp.minimum(a, b), jnp.maximum(a, b)
    least, middle, most = jnp.minimum(low, c), jnp.maximum(low, jnp.minimum(high, c)), jnp.maximum(high, c)
    crossing = _share_of_segment(least, most)
    return crossing * _share_of_segment(least, middle) + (1 - crossing) * _share_of_segment(middle, most)


def _with_vertices(linear: Array, level: Level, axis: int, length: np.ndarray) -> Array:
    """Corrects the apertures of the segments that run along an axis, from their end a to their end b."""
    a, b = around(level.distance, [axis])
    normal_a, normal_b = zip(*(around(part, [axis]) for part in level.normal), strict=True)
    a_at_b, b_at_a = a + normal_a[axis] * length, b - normal_b[axis] * length
    by_a, by_b = _share_of_segment(a, a_at_b), _share_of_segment(b_at_a, b)
    # Each line leaves a stretch at one end. Two at the same end are nested, and otherwise they may overlap.
    are_nested, total = (a < 0) == (b_at_a < 0), by_a + by_b
    in_both = jnp.where(are_nested, jnp.minimum(by_a, by_b), jnp.where(total > 1, total - 1, 0))
    in_either = jnp.where(are_nested, jnp.maximum(by_a, by_b), jnp.where(total < 1, total, 1))
    is_convex = a_at_b + b_at_a < a + b  # The level is then the greater of the two distances.

    cosine = dot(normal_a, normal_b)
    has_lines = dot(normal_a, normal_a) * dot(normal_b, normal_b) > 0.5  # Far from a wall there may be none.
    weight = jnp.where(
        has_lines & (cosine > OPPOSITE), jnp.clip((SMOOTH - cosine) / (SMOOTH - VERTEX), 0, 1), 0
    )
    return linear + weight * (jnp.where(is_convex, in_both, in_either) - linear)
