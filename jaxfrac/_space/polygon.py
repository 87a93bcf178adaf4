"""A polygon as a level set.

The level at a point is the signed distance from the line of the nearest edge. Where a vertex is nearest, both
of its edges are as near, and the one whose line is further away is taken. That one has the right sign, at a
convex vertex and at a reflex one alike, so no count of crossings is needed.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base.arrays import epsilon, is_traced
from .._base.checks import Check
from .regions import Points, Primitive, Region, Setting, dot, unit_vector

TIE_BREAK = 1e-3  # This share of the distance from the line settles a tie, and exceeds round-off in float32.


class Polygon(Primitive):
    vertices: Array

    @property
    def has_vertices(self) -> bool:
        return True

    def on(self, setting: Setting) -> Region:
        self.require_dimension("polygon", 2, setting.grid)
        return self

    def plane(self, points: Points, setting: Setting) -> tuple[Array, Sequence[Array]]:
        starts = jnp.asarray(self.vertices)
        ends = jnp.roll(starts, -1, 0)
        tangents = jnp.stack(unit_vector(list((ends - starts).T)), 1)
        normals = jnp.sign(_double_area(starts, ends)) * jnp.stack([tangents[:, 1], -tangents[:, 0]], 1)
        lengths = jnp.sum((ends - starts) * tangents, 1)
        is_wall = lengths > setting.tolerance  # A polygon that is given closed has an edge of no length.
        for k, end in setting.given_sides:
            gaps = abs(jnp.stack([starts[:, k], ends[:, k]]) - setting.bound(k, end))
            is_wall &= gaps.max(0) > setting.tolerance

        edge = _nearest_edge(*lax.stop_gradient((list(points), starts, tangents, lengths)), is_wall)
        normal, start = ([pairs[:, k][edge] for k in range(2)] for pairs in (normals, starts))
        distance = dot([x - x0 for x, x0 in zip(points, start, strict=True)], normal)
        return jnp.where(is_wall.any(), distance, -setting.far), normal

    def checks(self) -> list[Check]:
        xp: Any = jnp if is_traced(self.vertices) else np
        starts, ends = self.vertices, xp.roll(self.vertices, -1, 0)
        noise = 16 * epsilon() * xp.ptp(starts, axis=0).max() * abs(starts).max()  # of a cross product

        def sides_of(points: Any) -> Any:
            """Returns, for each edge and each point, 1 on the edge's left, −1 on its right and 0 on it."""
            side = _cross((ends - starts)[:, None], points[None] - starts[:, None])
            return xp.sign(side) * (abs(side) > noise)

        straddles = sides_of(starts) * sides_of(ends) < 0
        remedy = "List the `vertices` in their order along the outline."
        crossing = f"The polygon crosses itself, at the edge that starts from vertex {{value}}. {remedy}"
        numbers = np.arange(len(starts), dtype=starts.dtype)
        return [
            Check.each(abs(starts) < np.inf, "The `vertices` must be finite, but hold {value}.", starts),
            Check.each(~(straddles & straddles.T).any(1), crossing, numbers),
            Check(_turns_once(xp, starts, ends), f"The polygon crosses itself, or has no area. {remedy}"),
        ]


def _nearest_edge(points: Points, starts: Array, tangents: Array, lengths: Array, is_wall: Array) -> Array:
    """Returns the number of the edge that serves each point. One edge at a time keeps the memory small."""

    def compare(best: tuple[Array, Array], edge: tuple[Array, ...]) -> tuple[tuple[Array, Array], None]:
        number, start, tangent, length, counts = edge
        x, y = points[0] - start[0], points[1] - start[1]
        along, across = x * tangent[0] + y * tangent[1], abs(x * tangent[1] - y * tangent[0])
        score = jnp.hypot(along - jnp.clip(along, 0, length), across) - TIE_BREAK * across
        is_nearer = counts & (score < best[0])
        return (jnp.where(is_nearer, score, best[0]), jnp.where(is_nearer, number, best[1])), None

    shape = np.broadcast_shapes(*map(np.shape, points))
    first = jnp.full(shape, jnp.inf), jnp.zeros(shape, jnp.int32)
    edges = jnp.arange(len(starts), dtype=jnp.int32), starts, tangents, lengths, is_wall
    return lax.scan(compare, first, edges)[0][1]


def _turns_once(xp: Any, starts: Any, ends: Any) -> Any:
    """Says whether the outline turns through 2π in all. One that crosses itself at a vertex does not."""
    edges = ends - starts
    # An edge of no length takes the direction of the last one that has some.
    numbers = xp.where(abs(edges).max(1) > 16 * epsilon() * abs(starts).max(), np.arange(len(edges)), -1)
    latest = lax.cummax(numbers) if xp is jnp else np.maximum.accumulate(numbers)
    edges = edges[xp.where(latest < 0, numbers.max(), latest)]
    following = xp.roll(edges, -1, 0)
    turning = xp.arctan2(_cross(edges, following), (edges * following).sum(1)).sum()
    return abs(abs(turning) - 2 * np.pi) < np.pi


def _double_area(starts: Array, ends: Array) -> Array:
    """This is the shoelace formula. It is positive if the vertices run anticlockwise."""
    return _cross(starts - starts[:1], ends - starts[:1]).sum()


def _cross(a: Any, b: Any) -> Any:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]
