"""The part that each node plays for one field, given which of its walls and sides are Dirichlet.

A node is *held* if it lies on or just beyond a Dirichlet wall or side, and so has a known value. It is
*free*, and an unknown, if it is not held and some of its cell is inside. All other nodes play no part.

A Dirichlet wall does not cut the cells (Gibou and others, 2002). It ends each link from a free node i to a
held node j at the share θ of its length. So the faces, areas and fractions of the free cells are those that
the other walls leave, and

    θ     = ψᵢ / (ψᵢ − ψⱼ),
    share = open_fraction · (1 − lost),     with  lost = Σ_links n² (1 − θ) / 2,

where ψ is the depth below the wall as `bends` corrects it, and n is the part of the wall's normal along the
link. That gives a node half of each of its links, as the trapezoidal rule does. The rest of the cell's volume
belongs to the wall, and so to the held nodes. Beside any other wall, `moments` corrects the shares.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base.arrays import along, cut, float_type
from .._compiler.division import quotient
from .._compiler.entry import compiled
from .bends import bent_by_curvature
from .boundaries import side_name
from .cut_cells import Lattice, beside, cut_cells
from .fields import Field
from .geometry import Geometry, WallGeometry, cut_parts
from .grid import axes_of
from .links import PINNED_WITHIN, link_share
from .moments import handed_inwards, handed_to_pinned, shares_after, widened
from .regions import Level, Setting, level_at
from .sampler import ABOVE, BELOW, Sampler
from .stand_ins import continued, window_sums

NOBODY = -1  # the holder of a node that is not held
# This names the Dirichlet walls and sides of a field, each with the number by which the field knows it.
Holding = tuple[tuple[int, str], ...]


class Roles(NamedTuple):
    """Holds the quantities above, on the whole grid."""

    holders: Array  # the number of the wall or side that holds each node
    shares: Array  # It is zero unless the node is free.
    open_fraction: Array  # of each cell, if the Dirichlet walls cut none
    lost: dict[str, Array]  # to each Dirichlet wall
    weights: Array  # The share of each cell that stands for its node in an integral. They fill the domain.
    apertures: tuple[Array, ...]
    walls: dict[str, WallGeometry]  # The depth below a Dirichlet wall is bent by its curvature.
    is_typical: Array  # It marks one free node.


@functools.partial(compiled, static=["holding"])
def assign_roles(geometry: Geometry, holding: Holding, coefficients: dict[str, Field]) -> Roles:
    """`coefficients` are those of the Robin walls, if they depend on neither the time nor the solution."""
    setting, fraction = geometry.domain.setting, geometry.domain.fraction
    held_by = {name: number for number, name in holding if name in geometry.walls}
    open_fraction, open_apertures, walls = _cut_by_others(geometry, list(held_by))
    for name in held_by:
        walls[name] = bent_by_curvature(walls[name], setting)

    holders = _holders(geometry, holding)
    is_held = holders != NOBODY
    is_free = (fraction > 0) & (open_fraction > 0) & ~is_held
    shares, weights, apertures = jnp.where(is_free, open_fraction, 0), fraction, open_apertures
    at_feet = {name: _at_feet(field, walls[name], geometry) for name, field in coefficients.items()}
    moved = shares
    # On a round wall the swings cancel anyway, and handing on the moments would only cost accuracy.
    if len(held_by) < len(walls) and not geometry.domain.region.is_round:
        handed = handed_inwards(open_fraction, open_apertures, geometry.corners, setting)
        moved = shares_after(handed, moved, setting)
        for name, coefficient in at_feet.items():
            apertures = widened(apertures, handed, walls[name], coefficient)
    for name, coefficient in at_feet.items():
        moved = shares_after(handed_to_pinned(moved, walls[name], coefficient, setting), moved, setting)
    shares, weights = moved, weights + (moved - shares)

    lost = {
        name: _half_links_lost(walls[name], is_free, holders == n, setting) for name, n in held_by.items()
    }
    if held_by:
        shares *= 1 - sum(lost.values())
        weights = _filling_the_domain(shares, weights, is_held, setting)
        apertures = tuple(
            jnp.where(_is_link(is_free, is_held, k, setting), opened, true)
            for k, (opened, true) in enumerate(zip(apertures, geometry.apertures, strict=True))
        )
        as_it_is = lambda opened, true: jnp.where(is_free, opened, true)
        walls |= {n: jax.tree.map(as_it_is, walls[n], geometry.walls[n]) for n in walls if n not in held_by}
    is_typical = jnp.arange(shares.size).reshape(shares.shape) == lax.stop_gradient(shares).argmax()
    return Roles(
        holders=holders,
        shares=shares,
        open_fraction=open_fraction,
        lost=lost,
        weights=weights,
        apertures=apertures,
        walls=walls,
        is_typical=is_typical,
    )


def _cut_by_others(
    geometry: Geometry, held_by: list[str]
) -> tuple[Array, tuple[Array, ...], dict[str, WallGeometry]]:
    """Returns the fractions, apertures and walls that are left if some walls cut no cell."""
    domain, walls = geometry.domain, dict(geometry.walls)
    names, setting = domain.region.names, domain.setting
    if not held_by:
        return domain.fraction, geometry.apertures, walls
    if len(held_by) == len(names):
        return jnp.ones_like(domain.fraction), tuple(map(jnp.ones_like, geometry.apertures)), walls
    true, kept = geometry.corners, [name for name in names if name not in held_by]
    others = level_at(domain.region.only(kept), Lattice.of(setting).corners, setting, names)
    # Leaving a part out of a union shrinks the region. There no other wall is near, and all is open.
    nowhere = Level(jnp.full((), -setting.far), (jnp.zeros(()),) * len(true.normal), true.wall)
    others = others.where(others.distance <= true.distance + setting.tolerance, nowhere)
    is_kept = functools.reduce(jnp.logical_or, (true.wall == names.index(name) for name in kept))
    cells = cut_cells(true.where(is_kept, others), setting, domain.region)
    walls |= {name: walls[name]._replace(**cut_parts(cells, names.index(name))) for name in kept}
    return cells.fraction, cells.apertures, walls


def _at_feet(field: Field, wall: WallGeometry, geometry: Geometry) -> Array:
    """Reads a field that is fixed in time on a wall. A bad value is left for the solve to report."""
    values = Sampler(axes_of(geometry.domain.setting.grid)).at(field, wall.foot, ())
    if field.formula is None and values.size > 1:
        values = continued(values, geometry.domain.inside)
    return jnp.where(jnp.isfinite(values), values, 0)


def _holders(geometry: Geometry, holding: Holding) -> Array:
    """A node is held by the wall that it lies furthest beyond, and otherwise by the last of its sides."""
    fraction, tolerance = geometry.domain.fraction, geometry.domain.setting.tolerance
    is_near = window_sums((fraction > 0).astype(fraction.dtype)[None], 3)[0] > 0
    holders, least = jnp.full(fraction.shape, NOBODY, jnp.int32), jnp.full(fraction.shape, jnp.inf)
    sides = {side_name(k, end): (k, end) for k in range(fraction.ndim) for end in (0, 1)}
    for number, name in holding:
        if name in sides:
            k, end = sides[name]
            is_last = along(np.arange(fraction.shape[k]) == end * (fraction.shape[k] - 1), k, fraction.ndim)
            holds = is_last & (cut(geometry.apertures[k], k, ABOVE if end else BELOW) > 0)
            depth = jnp.zeros(())
        else:  # Beyond one part of a union, a node may be nearer to another.
            wall, depth = geometry.walls[name], geometry.walls[name].depth
            holds = is_near & (depth < PINNED_WITHIN * wall.size) & (depth >= geometry.depth - tolerance)
        holds &= depth <= least
        holders, least = jnp.where(holds, number, holders), jnp.where(holds, depth, least)
    return holders


def _half_links_lost(wall: WallGeometry, is_free: Array, is_held: Array, setting: Setting) -> Array:
    """Returns `Σ_links n² (1 − θ) / 2` for one wall. On a stretched grid the two halves of a cell differ."""
    lost = jnp.zeros(())
    for k, (axis, n) in enumerate(zip(axes_of(setting.grid), wall.normal, strict=True)):
        halves = axis.halves
        if k in setting.periodic:
            halves[0, 0], halves[1, -1] = halves[0, -1], halves[1, 0]
        for step, half in zip((-1, 1), halves / halves.sum(0), strict=True):
            ahead = functools.partial(beside, axis=k, step=step, setting=setting)
            theta = link_share(wall.depth, ahead(wall.depth), 0.0, is_free & ahead(is_held))
            lost += n * n * (1 - theta) * along(half, k, n.ndim).astype(float_type())
    return lost


def _filling_the_domain(shares: Array, fraction: Array, is_held: Array, setting: Setting) -> Array:
    """Hands what each free cell has beyond its share to the held nodes around it, if there are any."""
    ndim = fraction.ndim
    each = (along(a.volumes / np.median(a.volumes), k, ndim) for k, a in enumerate(axes_of(setting.grid)))
    volumes = functools.reduce(jnp.multiply, (part.astype(float_type()) for part in each), jnp.ones(()))
    count = window_sums(is_held.astype(fraction.dtype)[None], 3)[0]
    handed = jnp.where((count > 0) & ~is_held, fraction - shares, 0)
    taken = window_sums(quotient(handed * volumes, jnp.maximum(count, 1))[None], 3)[0] / volumes
    return fraction - handed + jnp.where(is_held, taken, 0)


def _is_link(is_free: Array, is_held: Array, k: int, setting: Setting) -> Array:
    """Marks the faces across one axis that join a free node to a free or held one, or to a side."""
    nodes = np.arange(-1, is_free.shape[k] + 1)
    nodes[[0, -1]] = nodes[[-3, 2]] if k in setting.periodic else nodes[[1, -2]]
    free, either = (jnp.take(mask, nodes, k) for mask in (is_free, is_free | is_held))
    return (cut(free, k, BELOW) | cut(free, k, ABOVE)) & cut(either, k, BELOW) & cut(either, k, ABOVE)
