"""Regions as level sets, and the ways to combine them.

Every region answers one question: at these points, which piece of its wall is nearest, and where is the plane
that touches the wall there? The answer is a `Level`. Near a smooth wall its `distance` is right to second
order. Near a corner it is the distance from one of the two sides, extended as a plane, so that the normals
are always those of the wall itself. `cut_cells` relies on that to measure corners exactly.

    union:  the level with the lesser distance,       complement:  −distance, −normal.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base.arrays import epsilon, float_type
from .._base.checks import Check
from .._compiler.tracing import Traced
from .axis import NAMES
from .formulas import evaluate, point_formula
from .grid import Grid

Points = Sequence[Any]  # One array of coordinates for each axis. They have one rank, and broadcast.

ROUND_OFFS = 64  # A point lies on a wall if it is within so many round-offs of the grid's coordinates.
# A formula is read this share of that tolerance away from each point, along x, y and z. So it is never read
# on a kink, as `sqrt(x² + y²)` has at the centre of a disc, where it has no gradient.
ASIDE = (0.31, 0.19, 0.11)
OPPOSITE = -0.9  # Two normals with a smaller dot product belong to walls that face each other.


class Level(NamedTuple):
    """Holds, for each of some points, the plane of the nearest wall."""

    distance: Array  # negative inside
    normal: tuple[Array, ...]  # It points out of the region.
    wall: Array  # the position of the wall's name in the names of the whole region

    def where(self, is_kept: Array, other: "Level") -> "Level":
        return jax.tree.map(lambda own, theirs: jnp.where(is_kept, own, theirs), self, other)

    def flipped(self) -> "Level":
        return Level(-self.distance, tuple(-part for part in self.normal), self.wall)


@dataclasses.dataclass(frozen=True)
class Setting:
    """Says where a region is used.

    Attributes:
        given_sides: The sides of the grid, as (axis, end), on which a flat part of a shape is no wall,
            because the side has a condition of its own.
        periodic: The axes that wrap around.
    """

    grid: Grid
    given_sides: frozenset[tuple[int, int]] = frozenset()
    periodic: tuple[int, ...] = ()

    @property
    def tolerance(self) -> float:
        """This is the distance within which a point lies on a wall."""
        lines = zip(self.grid.nodes, self.grid._reach, strict=True)
        return ROUND_OFFS * epsilon() * float(max(abs(np.clip(line, *reach)).max() for line, reach in lines))

    @property
    def far(self) -> float:
        """This distance stands for any that is longer."""
        return 2 * float(max(np.ptp(line) for line in self.grid.nodes))

    def bound(self, axis: int, end: int) -> float:
        return float(self.grid.nodes[axis][-end])


class Region(eqx.Module):
    """This is a set of points whose walls have names."""

    @property
    def names(self) -> tuple[str, ...]:
        raise NotImplementedError

    @property
    def has_vertices(self) -> bool:
        """Whether its wall has straight pieces, which may meet others at an angle."""
        return False

    @property
    def is_round(self) -> bool:
        """Whether its wall is known to be straight nowhere."""
        return False

    def on(self, setting: Setting) -> "Region":
        """Returns the region as it is used on one grid, and refuses a grid of the wrong dimension."""
        raise NotImplementedError

    def level(self, points: Points, setting: Setting, names: tuple[str, ...]) -> Level:
        """Returns the nearest wall to each point. The arrays broadcast against the points."""
        raise NotImplementedError

    def only(self, names: Sequence[str]) -> "Region":
        """Returns a region made of just the parts with these names, whose wall includes all of theirs."""
        return self

    def checks(self) -> list[Check]:
        """Returns the conditions that its numbers must meet."""
        return []


class Primitive(Region):
    """This is a region with one wall."""

    name: str = eqx.field(static=True)

    def __check_init__(self) -> None:
        if not isinstance(self.name, str):
            raise TypeError(f'`name` must be a string, such as "rim", not {self.name!r:.80}.')
        if self.name in [axis + end for axis in NAMES for end in ("", "-", "+")]:
            raise ValueError(f"`name` cannot be {self.name!r}, which names a side of the grid.")

    @property
    def names(self) -> tuple[str, ...]:
        return (self.name,)

    def level(self, points: Points, setting: Setting, names: tuple[str, ...]) -> Level:
        distance, normal = self.plane(points, setting)
        return Level(distance, tuple(normal), jnp.asarray(names.index(self.name), jnp.int32))

    def plane(self, points: Points, setting: Setting) -> tuple[Array, Sequence[Array]]:
        """Returns the distance and the normal of a `Level`."""
        raise NotImplementedError

    def require_dimension(self, what: str, ndim: int, grid: Grid) -> None:
        if ndim != grid.ndim:
            raise ValueError(
                f"The {what} {self.name!r} is in {ndim}D, but the grid is in {grid.ndim}D. Give it one "
                "dimension for each axis of the grid."
            )


class Implicit(Primitive):
    """This is the region where `f < 0`. One step of Newton's method gives `distance = f / |∇f|`."""

    f: Callable[..., Any]

    def on(self, setting: Setting) -> Region:
        return Implicit(self.name, point_formula(self.f, "Shape(f)", NAMES[: setting.grid.ndim], timed=False))

    def plane(self, points: Points, setting: Setting) -> tuple[Array, Sequence[Array]]:
        formula = self.f
        assert isinstance(formula, Traced)
        aside = [x + share * setting.tolerance for x, share in zip(points, ASIDE, strict=False)]

        def along_axis(k: int) -> tuple[Array, Array]:
            f = lambda x: evaluate(formula, [*aside[:k], x, *aside[k + 1 :], 0])
            return jax.jvp(f, (jnp.asarray(aside[k], float_type()),), (jnp.ones(aside[k].shape),))

        values, gradient = zip(*map(along_axis, range(len(points))), strict=True)
        # Where the gradient vanishes, the further entry makes the distance `far`.
        *normal, share = unit_vector([*gradient, values[0] / setting.far])
        return share * setting.far, normal


class Ball(Primitive):
    centre: Array
    radius: Array

    @property
    def is_round(self) -> bool:
        return True

    def on(self, setting: Setting) -> Region:
        self.require_dimension("ball", self.centre.shape[-1], setting.grid)
        return self

    def plane(self, points: Points, setting: Setting) -> tuple[Array, Sequence[Array]]:
        offsets = [x - self.centre[k] for k, x in enumerate(points)]
        first, *others = normal = unit_vector(offsets)
        is_centre = dot(normal, normal) == 0  # Any direction will do there.
        return dot(offsets, normal) - self.radius, [first + is_centre, *others]

    def checks(self) -> list[Check]:
        is_size = (self.radius > 0) & (self.radius < np.inf)
        is_place = abs(self.centre) < np.inf
        return [
            Check.each(is_size, "The `radius` of a ball must be positive, not {value}.", self.radius),
            Check.each(is_place, "The `centre` of a ball must be finite, but holds {value}.", self.centre),
        ]


class Cuboid(Primitive):
    """This is a box. Its faces on `given_sides` are left out, if they lie on those sides."""

    low: Array
    high: Array

    @property
    def has_vertices(self) -> bool:
        return True

    def on(self, setting: Setting) -> Region:
        self.require_dimension("box", self.low.shape[-1], setting.grid)
        return self

    def plane(self, points: Points, setting: Setting) -> tuple[Array, Sequence[Array]]:
        distance, normal = jnp.full((), -setting.far), [jnp.zeros(())] * len(points)
        for k, x in enumerate(points):
            for end, face in enumerate((self.low[k], self.high[k])):
                outward = 2.0 * end - 1
                is_nearer = outward * (x - face) > distance
                if (k, end) in setting.given_sides:
                    is_nearer &= outward * (face - setting.bound(k, end)) < -setting.tolerance
                distance = jnp.where(is_nearer, outward * (x - face), distance)
                normal = [jnp.where(is_nearer, outward * (j == k), part) for j, part in enumerate(normal)]
        return distance, normal

    def checks(self) -> list[Check]:
        message = "The `low` corner of a box must lie below `high` along every axis, but holds {value}."
        return [Check.each(self.low < self.high, message, self.low)]


class Complement(Region):
    inner: Region

    @property
    def names(self) -> tuple[str, ...]:
        return self.inner.names

    @property
    def has_vertices(self) -> bool:
        return self.inner.has_vertices

    @property
    def is_round(self) -> bool:
        return self.inner.is_round

    def on(self, setting: Setting) -> Region:
        return Complement(self.inner.on(setting))

    def level(self, points: Points, setting: Setting, names: tuple[str, ...]) -> Level:
        return self.inner.level(points, setting, names).flipped()

    def only(self, names: Sequence[str]) -> Region:
        return Complement(self.inner.only(names))

    def checks(self) -> list[Check]:
        return self.inner.checks()


class Union(Region):
    parts: tuple[Region, ...]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for part in self.parts for name in part.names))

    @property
    def has_vertices(self) -> bool:
        return any(part.has_vertices for part in self.parts)

    @property
    def is_round(self) -> bool:
        return all(part.is_round for part in self.parts)

    def on(self, setting: Setting) -> Region:
        return Union(tuple(part.on(setting) for part in self.parts))

    def level(self, points: Points, setting: Setting, names: tuple[str, ...]) -> Level:
        def join(first: Level, second: Level) -> Level:
            # This also passes on NaN from either part. Two parts that touch face to face have no wall there.
            nearer = first.where((first.distance <= second.distance) | jnp.isnan(first.distance), second)
            is_on_both = jnp.maximum(abs(first.distance), abs(second.distance)) < setting.tolerance
            is_joint = is_on_both & (dot(first.normal, second.normal) < OPPOSITE)
            return nearer._replace(distance=jnp.where(is_joint, -2 * setting.tolerance, nearer.distance))

        return functools.reduce(join, (part.level(points, setting, names) for part in self.parts))

    def only(self, names: Sequence[str]) -> Region:
        return Union(tuple(part.only(names) for part in self.parts if set(names) & set(part.names)))

    def checks(self) -> list[Check]:
        return [check for part in self.parts for check in part.checks()]


def intersection(first: Region, second: Region) -> Region:
    return Complement(Union((Complement(first), Complement(second))))


def level_at(region: Region, points: Points, setting: Setting, names: tuple[str, ...] = ()) -> Level:
    """Returns the level in full arrays. A point within round-off of a wall is on it, and so is not inside."""
    level = _seen_across_seams(region, points, setting, names or region.names, setting.periodic)
    distance = level.distance
    level = level._replace(
        distance=jnp.where(
            abs(distance) < setting.tolerance, distance - lax.stop_gradient(distance), distance
        )
    )
    shape = np.broadcast_shapes(*map(np.shape, points))
    return jax.tree.map(lambda part: jnp.broadcast_to(part, shape), level)


def _seen_across_seams(
    region: Region, points: Points, setting: Setting, names: tuple[str, ...], axes: tuple[int, ...]
) -> Level:
    """On a periodic axis, the nearest wall may lie at the other end."""
    if not axes:
        return region.level(points, setting, names)
    k, x = axes[0], points[axes[0]]
    low, high = setting.bound(k, 0), setting.bound(k, 1)
    image = jnp.where(x < (low + high) / 2, x + (high - low), x - (high - low))
    here, there = (
        _seen_across_seams(region, [*points[:k], place, *points[k + 1 :]], setting, names, axes[1:])
        for place in (x, image)
    )
    # A wall at the other end counts if it is nearer, and if the point that is nearest on it is in the grid.
    foot = image - there.distance * there.normal[k]
    is_nearer = (abs(there.distance) < abs(here.distance)) & (foot >= low) & (foot <= high)
    return there.where(is_nearer & ((there.distance < 0) == (here.distance < 0)), here)


def dot(first: Sequence[Any], second: Sequence[Any]) -> Array:
    return functools.reduce(jnp.add, (a * b for a, b in zip(first, second, strict=True)))


def unit_vector(vector: Sequence[Array]) -> list[Array]:
    """Scales a vector to length one, in any units. Zero stays zero, with a finite derivative."""
    largest = lax.stop_gradient(functools.reduce(jnp.maximum, map(abs, vector)))
    is_zero = largest < np.finfo(float_type()).tiny
    scaled = [part * (1 / jnp.where(is_zero, np.inf, largest)) for part in vector]
    inverse_length = lax.rsqrt(dot(scaled, scaled) + is_zero)
    return [part * inverse_length for part in scaled]
