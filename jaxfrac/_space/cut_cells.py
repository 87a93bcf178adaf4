"""How a region cuts the cell of each node: the open share of its faces, its wall, and its volume.

The level set is read at the corners of the cells. From that, `apertures` finds the aperture of each face,
which is its share that lies inside. All else follows from the divergence theorem. Per unit of the
whole cell's volume, the wall's vector area is

    outward_k = (aperture below − aperture above) / size_k.

Each corner v of the cell knows a tangent plane of the wall, with the normal n_v, at the distance r_v from the
cell's centre. The vector area is shared among those planes by least squares, and then

    outward = Σ_v λ_v n_v,     area = Σ_v λ_v,     fraction = (Σ_k mean aperture_k + Σ_v λ_v r_v) / ndim.

On a smooth wall these are of second order. At an edge of a wall in 3D the apertures cut that edge off, but
`area` and `fraction` are linear in them, and so their errors cancel between neighbouring cells. The total
area and volume of a polygon or a box are therefore exact, and so are their derivatives.

All of this is in the plane of the coordinates. `wall_readings` adds the radius of a cylindrical grid.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base.arrays import along, cut, epsilon, float_type, pad
from .._compiler.division import quotient
from .apertures import apertures_of, around
from .grid import axes_of
from .regions import OPPOSITE, Level, Region, Setting, unit_vector
from .sampler import ABOVE, BELOW
from .stand_ins import window_sums

# This ridge term keeps the least squares regular on a flat wall. It damps the effect of normals that differ
# by less than its root, in radians.
RIDGE = 1e-3
# Where two walls face each other within a cell, the planes can cancel. The area is kept above this share of
# `|outward|`, which is its least true value.
LEAST_AREA = 0.5


class Lattice(NamedTuple):
    """Holds the nodes, and the corners and sizes of their cells. Each has an array for each axis.

    The two ends of a periodic axis share one cell, and both are given the whole of it.
    """

    nodes: list[np.ndarray]
    corners: list[np.ndarray]
    sizes: list[np.ndarray]

    @classmethod
    def of(cls, setting: Setting) -> "Lattice":
        lattice = cls(nodes=[], corners=[], sizes=[])
        for k, axis in enumerate(axes_of(setting.grid)):
            faces, widths = axis.faces, axis.sizes
            if k in setting.periodic:
                faces[[0, -1]], widths[[0, -1]] = faces[[-2, 1]], widths[0] + widths[-1]
            for parts, values in zip(lattice, (axis.line, faces, widths), strict=True):
                parts.append(along(values, k, setting.grid.ndim).astype(float_type()))
        return lattice

    @property
    def volumes(self) -> Array:
        """These are in the plane of the coordinates, and in a unit that keeps them near one."""
        return functools.reduce(jnp.multiply, (size / np.median(size) for size in self.sizes), jnp.ones(()))

    @property
    def diagonals(self) -> Array:
        return functools.reduce(jnp.hypot, self.sizes, jnp.zeros(()))

    def size_along(self, normal: Sequence[Array]) -> Array:
        """Returns the size of each cell in the direction of a unit vector."""
        parts = (n * size for n, size in zip(lax.stop_gradient(normal), self.sizes, strict=True))
        # The least size stands in where there is no normal.
        least = functools.reduce(jnp.minimum, map(jnp.asarray, self.sizes))
        return jnp.maximum(functools.reduce(jnp.hypot, parts, jnp.zeros(())), least)


class CutCells(NamedTuple):
    """Holds the quantities above, on the whole grid."""

    fraction: Array  # It is positive in every cell that has a corner or part of a face inside, or else zero.
    apertures: tuple[Array, ...]  # on the faces across each axis
    areas: Array  # with the walls first, in the order of the region's names
    outward: Array  # with the walls first, and then the axes
    corners: Level  # with the corners of each cell first


def cut_cells(level: Level, setting: Setting, region: Region) -> CutCells:
    """Measures the cells, from the `level` at their corners."""
    lattice, ndim = Lattice.of(setting), setting.grid.ndim
    apertures = apertures_of(level, lattice.sizes, region.has_vertices)
    below, above = ([cut(a, k, part) for k, a in enumerate(apertures)] for part in (BELOW, ABOVE))
    outward = jnp.stack([(a - b) / size for a, b, size in zip(below, above, lattice.sizes, strict=True)])

    at_corners = lambda values: jnp.stack(around(values, range(ndim)))
    corners = Level(at_corners(level.distance), tuple(map(at_corners, level.normal)), at_corners(level.wall))
    normals, direction = jnp.stack(corners.normal), jnp.stack(unit_vector(list(outward)))
    normals = _without_facing_walls(normals, direction)
    shares = _share_out(outward, normals)

    far = 1.5 * lattice.diagonals[None]  # A wall in the cell is at most one diagonal from its corners.
    reaches = (normals * corner_offsets(lattice)).sum(0) - jnp.clip(corners.distance, -far, far)
    fraction = ((sum(below) + sum(above)) / 2 + (shares * reaches).sum(0)) / ndim
    faces, volumes = jnp.stack([*below, *above]), lattice.volumes
    is_active = (corners.distance < 0).any(0) | (faces > 0).any(0)
    is_cut = is_active & ((corners.distance >= 0).any(0) | (faces < 1).any(0))
    least = epsilon() ** 0.75  # It keeps a sliver's capacity positive, and is far below any error.
    # A wall on a face leaves a fraction of 0 or 1, up to round-off. Clipping that must keep its derivative.
    overshoot = lax.stop_gradient(fraction - jnp.clip(fraction, 2 * least, 1))
    round_off = 2 * least + ndim * setting.tolerance / min(size.min() for size in lattice.sizes)
    fraction -= jnp.where(abs(overshoot) < round_off, overshoot, 0)
    fraction = _kept_within(fraction, least, 1, is_cut, volumes)

    def area_of(number: int) -> Array:
        is_own = corners.wall == number
        own, shortest = jnp.where(is_own, shares, 0), LEAST_AREA * (outward * direction).sum(0)
        area = _kept_within(own.sum(0), jnp.where(is_own.all(0), shortest, 0), np.inf, is_cut, volumes)
        return jnp.where(is_cut, area, 0)

    areas = jnp.stack([area_of(number) for number in range(len(region.names))])
    return CutCells(
        fraction=_same_at_both_ends(jnp.where(is_cut, fraction, is_active), setting.periodic),
        apertures=apertures,
        areas=areas,
        outward=_of_each_wall(outward, shares[None] * normals, corners.wall, areas),
        corners=corners,
    )


def beside(values: Array, axis: int, step: int, setting: Setting) -> Array:
    """Returns the value at the next node of the whole grid, on which a periodic axis has its ends twice."""
    shifted = pad(values, axis, -step, step)
    if axis not in setting.periodic:
        return shifted
    count = values.shape[axis]
    is_end = along(np.arange(count) == (count - 1) * (step > 0), axis, values.ndim)
    return jnp.where(is_end, cut(values, axis, slice(1, 2) if step > 0 else slice(-2, -1)), shifted)


def corner_offsets(lattice: Lattice) -> Array:
    """Returns the way from each cell's centre to its corners, with the axes first and then the corners."""
    ndim = len(lattice.sizes)
    signs = np.array(list(itertools.product((-0.5, 0.5), repeat=ndim)), float_type()).T
    sizes = jnp.stack(jnp.broadcast_arrays(*lattice.sizes))
    return sizes[:, None] * signs.reshape(*signs.shape, *[1] * ndim)


def _same_at_both_ends(values: Array, axes: Sequence[int]) -> Array:
    for k in axes:
        is_last = along(np.arange(values.shape[k]) == values.shape[k] - 1, k, values.ndim)
        values = jnp.where(is_last, cut(values, k, slice(1)), values)
    return values


def _without_facing_walls(normals: Array, direction: Array) -> Array:
    """Zeroes the normals of corners whose nearest wall is across a narrow part, and is not in the cell."""
    agreement = lax.stop_gradient((normals * direction[:, None]).sum(0))
    best = (normals * (agreement == agreement.max(0, keepdims=True))[None]).sum(1)
    facing = (normals * jnp.stack(unit_vector(list(best)))[:, None]).sum(0) < OPPOSITE
    return jnp.where(facing[None], 0, normals)


def _kept_within(values: Array, least: Array | float, most: float, is_cut: Array, volumes: Array) -> Array:
    """Clips the values of the cut cells. To keep the sum, what is cut off goes to neighbours with room.

    A value of exactly `least` counts as clipped, so that a cell with no area has no derivative of it either.
    """
    clip = lambda values: jnp.where(values <= least, least, jnp.where(values > most, most, values))
    clipped = clip(values)
    room = lax.stop_gradient(jnp.where(is_cut, jnp.minimum(clipped - least, most - clipped), 0))
    nearby_room = window_sums((room * volumes)[None], 3)[0]
    excess = jnp.where(is_cut & (nearby_room > 0), (values - clipped) * volumes, 0)
    return clip(
        clipped + room * window_sums(quotient(excess, jnp.where(nearby_room > 0, nearby_room, 1))[None], 3)[0]
    )


def _of_each_wall(outward: Array, parts: Array, walls: Array, areas: Array) -> Array:
    """Gives each wall the `parts` of the vector area that its corners have, and the rest by its area.

    Where two walls meet, a flow along one of them must cross only the other. The rest is what the ridge term
    of the least squares leaves over.
    """
    if len(areas) == 1:
        return outward[None]
    own = jnp.stack([jnp.where((walls == number)[None], parts, 0).sum(1) for number in range(len(areas))])
    total = areas.sum(0, keepdims=True)
    return own + quotient(areas, jnp.where(total > 0, total, 1))[:, None] * (outward - own.sum(0))[None]


def _share_out(outward: Array, normals: Array) -> Array:
    """Returns the least λ with `Σ_v λ_v n_v = outward`. It is `n_v · y`, where `Σ_v n_v n_vᵀ y = outward`."""
    ndim = len(outward)
    diagonal = np.eye(ndim, dtype=bool).reshape(ndim, ndim, *[1] * ndim)
    gram = (normals[:, None] * normals[None]).sum(2)
    table = jnp.concatenate([jnp.where(diagonal, gram + RIDGE, gram), outward[:, None]], 1)
    for k in range(ndim):  # This is Gauss-Jordan elimination, in every cell at once.
        row = table[k : k + 1] / table[k : k + 1, k : k + 1]
        table = jnp.where(diagonal[:, k : k + 1], row, table - table[:, k : k + 1] * row)
    # The ridge leaves `RIDGE · y` of the vector area over. Sharing that out too makes a flat wall exact.
    count = jnp.maximum((normals * normals).sum((0, 1)), 1)
    return (normals * table[:, -1:]).sum(0) * (1 + RIDGE / count)[None]
