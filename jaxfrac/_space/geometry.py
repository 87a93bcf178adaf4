"""All that a solve needs to know of its domain, measured once by a program of its own.

Beside the cut cells, each node is given its *foot* on each wall: the nearest point there, which two steps of
Newton's method find. Boundary values are read at the feet. All other data are read only inside the domain. So
a node outside has a *stand-in*: its foot or another point nearby if it is near the wall, and otherwise
the deepest node.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base.arrays import along, cut, float_type, neighbour
from .._base.checks import Check, Verdict, judge
from .._compiler.entry import compiled
from .._compiler.xla import block_constant_folding, everywhere
from .apertures import around
from .axis import NAMES
from .boundaries import side_name
from .cut_cells import CutCells, Lattice, cut_cells
from .regions import OPPOSITE, Level, Points, Region, Setting, dot, level_at
from .stand_ins import StandIns, window_sums

INSET = 1e-3  # A foot lies this share of a cell inside its wall, where data that end at the wall still hold.
# A part or a gap is thin below this many cells. Above √2, no square cell has corners on both of its sides.
THIN = 1.5
THINNEST = 0.02  # in cells; a part that is thinner still goes unnoticed
FEET_WINDOW = 7  # nodes about a cut cell, along each axis, that have feet of their own; `bends` reads them
TIP = 3  # cells; so far the tip of a sharp vertex can reach beyond the last corner that is inside
SLACK = 0.02  # in cells; a point this far outside still counts as one on the wall

EMPTY = (
    "The `domain` is empty: it holds no part of the grid, or is much smaller than a cell. Check its position "
    "and units against the grid's bounds, and that `f` returns a number that is negative inside, not a "
    "comparison."
)
NOT_FINITE = "The function `f` of a Shape must be finite, and have a gradient, on the whole grid."
NO_SLOPE = (
    "The function `f` of a Shape jumps at its wall, where it must pass through zero with a slope. Give a "
    "continuous function, such as x**2 + y**2 - 1, or use Shape.mask."
)
TOO_THIN = (
    "The grid is too coarse for the shape: at the wall {name!r}, near x = {{value}}, a part or a gap is "
    "thinner than 1.5 cells, and may be lost or bridged. Refine the grid there, or leave that part out."
)
UNMATCHED = (
    "The `domain` differs between the two ends of the Periodic axis {name}. Give a part that crosses one end "
    "a second time, moved by the period, as in a | b."
)


class Domain(eqx.Module):
    """Holds a region on one grid, as a result needs it."""

    region: Region
    setting: Setting = eqx.field(static=True)
    fraction: Array
    weights: Array  # the share of each cell in an integral, which for one field may differ; see `roles`
    inside: Array

    def contains(self, points: Points) -> Array:
        """Says which points lie in the domain or on its wall."""
        points = lax.stop_gradient(jnp.broadcast_arrays(*points))
        level = level_at(self.region, points, self.setting)
        widths = [
            jnp.interp(x, line, np.gradient(line)) * n
            for x, line, n in zip(points, self.setting.grid.nodes, level.normal, strict=True)
        ]
        return level.distance <= SLACK * functools.reduce(jnp.hypot, widths, jnp.zeros(()))


@compiled
def distances(domain: Domain, points: Points) -> Array:
    """Returns about how far each point lies outside the wall."""
    return level_at(domain.region, points, domain.setting).distance


class WallGeometry(NamedTuple):
    """Holds one wall as each node sees it. Areas are per unit of the volume of the whole cell."""

    area: Array
    outward: tuple[Array, ...]  # the vector area
    depth: Array  # of the node below the wall; it is negative for a node outside
    normal: tuple[Array, ...]
    size: Array  # of the cell, along the normal
    foot: tuple[Array, ...]


class Geometry(NamedTuple):
    domain: Domain
    apertures: tuple[Array, ...]
    corners: Level
    depth: Array  # of each node, below the nearest wall
    walls: dict[str, WallGeometry]
    stand_ins: StandIns
    verdict: Verdict
    warning: Verdict


@functools.partial(compiled, static=["setting"])
def measure(region: Region, setting: Setting) -> Geometry:
    """Measures a region that has been put on the grid of `setting`."""
    region, lattice = block_constant_folding(region), Lattice.of(setting)
    corners, nodes = (level_at(region, points, setting) for points in (lattice.corners, lattice.nodes))
    cells = cut_cells(corners, setting, region)
    is_active = cells.fraction > 0
    inside = is_active & (nodes.distance < 0)

    is_lone = len(region.names) == 1
    parts = [region if is_lone else region.only([name]) for name in region.names]
    levels = [nodes if is_lone else level_at(part, lattice.nodes, setting) for part in parts]
    feet = jnp.stack([_feet(part, level, setting) for part, level in zip(parts, levels, strict=True)], 1)
    is_usable = level_at(region, list(lax.stop_gradient(feet)), setting).distance < 0
    stand_ins = _stand_ins(cells, nodes, feet, is_usable, lattice, TIP if region.has_vertices else 1)
    feet = jnp.where(is_usable[None], feet, jnp.stack(stand_ins.points)[:, None])
    feet = _near_walls(feet, is_usable, cells.areas)

    walls = {
        name: WallGeometry(
            depth=-level.distance,
            normal=level.normal,
            size=lattice.size_along(level.normal),
            foot=tuple(feet[:, number]),
            **cut_parts(cells, number),
        )
        for number, (name, level) in enumerate(zip(region.names, levels, strict=True))
    }
    fixed_region, fixed_cells, fixed_nodes = lax.stop_gradient((region, cells, nodes))
    checks = [*_input_checks(fixed_region, fixed_cells, setting), Check(~everywhere(~inside), EMPTY)]
    return Geometry(
        domain=Domain(
            region=region, setting=setting, fraction=cells.fraction, weights=cells.fraction, inside=inside
        ),
        apertures=cells.apertures,
        corners=corners,
        depth=-nodes.distance,
        walls=walls,
        stand_ins=stand_ins,
        verdict=judge([*checks, *_seam_checks(fixed_region, setting)]),
        warning=judge(_thickness_checks(fixed_region, fixed_nodes, setting)),
    )


@functools.partial(compiled, static=["setting"])
def measure_fraction(region: Region, setting: Setting) -> tuple[Array, Verdict, Verdict]:
    """Returns only the share of each cell that is inside, with the verdict on the input and the warning."""
    region = block_constant_folding(region)
    cells = cut_cells(level_at(region, Lattice.of(setting).corners, setting), setting, region)
    region, fixed_cells = lax.stop_gradient((region, cells))
    thickness = _thickness_checks(region, level_at(region, Lattice.of(setting).nodes, setting), setting)
    return cells.fraction, judge(_input_checks(region, fixed_cells, setting)), judge(thickness)


@compiled
def has_area(geometry: Geometry) -> dict[str, Array]:
    """Says of each wall and side whether it bounds some of the domain."""
    areas = {name: wall.area for name, wall in geometry.walls.items()}
    for k, faces in enumerate(geometry.apertures):
        areas |= {side_name(k, 0): cut(faces, k, slice(1)), side_name(k, 1): cut(faces, k, slice(-1, None))}
    return {name: (area > 0).any() for name, area in areas.items()}


def cut_parts(cells: CutCells, number: int) -> dict[str, Any]:
    """Returns the parts of one wall's `WallGeometry` that the cut cells give."""
    return {"area": cells.areas[number], "outward": tuple(cells.outward[number])}


def _feet(region: Region, nodes: Level, setting: Setting) -> Array:
    """Returns the foot of each node, with the axes first. Far from the wall it is of no use."""
    lattice = Lattice.of(setting)
    inset, reach = INSET * lattice.size_along(nodes.normal) + 2 * setting.tolerance, 2 * lattice.diagonals

    def step(points: Points, level: Level) -> list[Array]:
        length = jnp.clip(level.distance + inset, -reach, reach)
        return _into_grid([x - length * n for x, n in zip(points, level.normal, strict=True)], setting)

    first = step(lattice.nodes, nodes)
    return jnp.stack(step(first, level_at(region, first, setting)))


def _near_walls(feet: Array, is_usable: Array, areas: Array) -> Array:
    """Gives the nodes that are far from a wall the foot of its largest cell, where its data surely hold."""
    areas, nodes = lax.stop_gradient(areas), range(1, areas.ndim)
    is_within = lambda width: window_sums((areas > 0).astype(areas.dtype), width) > 0
    is_near = is_within(3) | (is_within(FEET_WINDOW) & is_usable)
    numbers = jnp.arange(areas[0].size).reshape(1, *areas.shape[1:])
    is_largest = numbers == along(areas.reshape(len(areas), -1).argmax(1), 0, areas.ndim)
    largest = jnp.where(is_largest[None], feet, 0).sum([k + 1 for k in nodes], keepdims=True)
    return jnp.where(is_near[None], feet, lax.stop_gradient(largest))


def _into_grid(points: Points, setting: Setting) -> list[Array]:
    moved = []
    for k, x in enumerate(points):
        low, high = setting.bound(k, 0), setting.bound(k, 1)
        below, above = (x + (high - low), x - (high - low)) if k in setting.periodic else (low, high)
        moved.append(jnp.where(x < low, below, jnp.where(x > high, above, x)))
    return moved


def _stand_ins(
    cells: CutCells, nodes: Level, feet: Array, is_usable: Array, lattice: Lattice, rounds: int
) -> StandIns:
    """A cut cell takes the foot on its largest wall or, failing that, one of its corners that is inside.

    In each of the `rounds`, the next nodes take the foot on their nearest wall, or a neighbour's stand-in.
    """
    is_active, shape = cells.fraction > 0, cells.fraction.shape
    inside = is_active & (nodes.distance < 0)
    depths = lax.stop_gradient(jnp.where(inside, -nodes.distance, -jnp.inf))
    is_deepest = jnp.arange(depths.size).reshape(shape) == depths.argmax()

    largest_areas = lax.stop_gradient(jnp.where(is_usable, cells.areas, 0))
    is_nearest = is_usable & (along(np.arange(len(is_usable)), 0, is_usable.ndim) == nodes.wall[None])
    has_foot, points = is_nearest.any(0), []
    has_own = inside | largest_areas.any(0) | (cells.corners.distance < 0).any(0)
    for k, (node, line) in enumerate(zip(lattice.nodes, lattice.corners, strict=True)):
        every_corner = around(jnp.broadcast_to(line, [n + 1 for n in shape]), range(len(shape)))
        corner = _first_of(every_corner, cells.corners.distance < 0)
        foot = _first_of(feet[k], largest_areas == largest_areas.max(0, keepdims=True))
        nearest_foot = _first_of(feet[k], is_nearest)
        outside = jnp.where(largest_areas.any(0), foot, corner)
        deepest = jnp.where(is_deepest, node, 0).sum()
        point, is_found = jnp.where(inside, node, jnp.where(has_own, outside, deepest)), has_own
        for _ in range(rounds):
            found, was_found = point, is_found
            for axis, step in itertools.product(range(len(shape)), (-1, 1)):
                is_next = ~was_found & neighbour(was_found, axis, step)
                beyond = jnp.where(has_foot, nearest_foot, neighbour(found, axis, step))
                point, is_found = jnp.where(is_next, beyond, point), is_found | is_next
        points.append(point)
    # The cell of a node is clear of the wall if the wall's plane misses it by a tenth of its size.
    clearance = 0.6 * dot([abs(n) for n in nodes.normal], lattice.sizes)
    is_clear = inside & (cells.fraction == 1) & (-nodes.distance > clearance)
    return StandIns(points=tuple(points), is_clear=is_clear)


def _first_of(options: Sequence[Array] | Array, is_allowed: Array) -> Array:
    chosen = options[-1]
    for number in reversed(range(len(options) - 1)):
        chosen = jnp.where(is_allowed[number], options[number], chosen)
    return chosen


def _input_checks(region: Region, cells: CutCells, setting: Setting) -> list[Check]:
    distances = cells.corners.distance
    is_cut = (distances < 0).any(0) & (distances >= 0).any(0)
    is_jump = is_cut & (abs(distances).min(0) > 0.99 * setting.far)
    return [
        *region.checks(),
        Check(everywhere(jnp.isfinite(distances)), NOT_FINITE),
        Check(everywhere(~is_jump), NO_SLOPE),
    ]


def _seam_checks(region: Region, setting: Setting) -> list[Check]:
    """Checks that no node lies well inside at one end of a periodic axis, and well outside at the other."""
    lattice, checks = Lattice.of(setting), []
    for k in setting.periodic:
        ends = [*lattice.nodes[:k], cut(lattice.nodes[k], k, slice(None, None, setting.grid.shape[k] - 1))]
        distance = level_at(
            region, [*ends, *lattice.nodes[k + 1 :]], Setting(setting.grid, setting.given_sides)
        ).distance
        margin = cut(lattice.diagonals, k, slice(1)) / 2
        low, high = cut(distance, k, slice(1)), cut(distance, k, slice(1, None))
        differs = ((low < 0) != (high < 0)) & (abs(low - high) > margin)
        checks.append(Check(everywhere(~differs), UNMATCHED.format(name=NAMES[k])))
    return checks


def _thickness_checks(region: Region, nodes: Level, setting: Setting) -> list[Check]:
    """Walks from the wall in each node's cell, inwards and outwards, and looks for another that faces it."""
    lattice, ndim = Lattice.of(setting), setting.grid.ndim
    walks = np.outer([THINNEST, THIN], [-1, 1]).reshape(2, 2, *[1] * ndim).astype(float_type())
    spread = lambda values: values[None, None]
    way = walks * spread(lattice.size_along(nodes.normal)) - spread(nodes.distance)
    points = [spread(x) + way * spread(n) for x, n in zip(lattice.nodes, nodes.normal, strict=True)]
    found = level_at(region, _into_grid(points, setting), setting)
    is_this_side = (found.distance < 0) == (walks < 0)
    faces_back = dot([n[1] for n in found.normal], [n[None] for n in nodes.normal]) < OPPOSITE

    is_in_cell = abs(nodes.distance) <= dot([abs(n) for n in nodes.normal], lattice.sizes) / 2
    is_thin = is_in_cell & (is_this_side[0] & ~is_this_side[1] & faces_back).any(0)
    checks = []
    for number, name in enumerate(region.names):
        place = jnp.where(is_thin & (nodes.wall == number), lattice.nodes[0], jnp.inf).min()
        checks.append(Check(place == jnp.inf, TOO_THIN.format(name=name), place))
    return checks
