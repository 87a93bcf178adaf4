"""Keeping the moments of the cells that a wall cuts, so that a derivative in its position is accurate.

A cut cell counts its storage and its sources at its node, although they lie about its centroid. That errs by
O(h²), but the error swings as the wall moves through the cell, and so its slope is O(h). Along most walls the
cells are cut in every way, and the swings cancel. Along a wall that follows a grid line they add up.

The error at any point is a sum over the cells, weighted by a Green's function that is smooth up to the wall.
So the swing goes if the shares integrate the depth and its square with the same error wherever the wall lies.
Where a wall across one axis leaves the part s of a cell, the first three links inwards hand on the volumes

    t₁ = (1 − 2s) s (2 + s) / 12,     t₂ = −(1 − 2s) (6 − 5s + 2s²) / 24,     t₃ = (1 − 2s) (1 − s) / 8.

They meet these conditions, with t₃ of the least degree that does.

- The first moment does not swing: `t₁ + t₂ + t₃ = s (1 − s) / 2 − 1/8`.
- Nor does the second: `s t₁ + (s + 1) t₂ + (s + 2) t₃ = −s (1 − s) (1 − 2s) / 6`.
- A wall on a node, with s = 1/2, hands on nothing, and so is as a side of the grid is.
- The shares are continuous as the wall leaves one cell at s = 1, and enters the next at s = 0.

A Robin wall with the coefficient κ needs two more terms.

- The flux along the wall has the same error. Handing its faces on would spoil linear solutions. But u and
  the Green's function each grow by the factor `1 + κ h` a cell inwards. So moving the part t of a face would
  do as much as widening it by `2 κ h t` does.
- A pinned node stands for the depth `−1 / κ`, and not for its own. It takes from its neighbours as much as
  makes up the first moment that its share loses by that.
"""

import functools
import itertools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.arrays import along, cut, float_type, pad
from .._compiler.division import quotient
from .apertures import around
from .cut_cells import Lattice, beside
from .geometry import WallGeometry
from .regions import Level, Setting
from .sampler import ABOVE, BELOW
from .walls import robin_pinning

# For each axis and step, this holds the volume that each cell hands to that neighbour, in units of its own.
Handed = dict[tuple[int, int], Array]

# The volumes above are those of a wall along a grid line. They fade as this power of the cosine of its angle
# to that line: to 0.9 at 5°, and to 0.14 at 20°, where the swings have long since cancelled.
SHARPNESS = 32
MOST_GIVEN = 0.75  # of a share, so that it stays positive in a thin part. A flat wall needs less.
LEAST_CROSSED = 1e-3  # A smaller share would turn round-off into an error of s.
REACH = 3.5  # in cells; no node that is deeper hands anything on


def handed_inwards(fraction: Array, apertures: Sequence[Array], corners: Level, setting: Setting) -> Handed:
    """Returns the volumes t, for the walls that leave these fractions and apertures.

    Of the lines through a cell along an axis, the share `crossed` end at a wall, and s is their mean length.
    At a vertex, each axis so deals with its own wall.
    """
    handed, ndim = {}, fraction.ndim
    for axis, step in _directions(setting):
        outer, inner = (cut(apertures[axis], axis, faces) for faces in (BELOW, ABOVE)[::step])
        crossed = jnp.where(inner > outer, inner - outer, 0)
        facing = jnp.maximum(-step * corners.normal[axis], 0) ** SHARPNESS
        alignment = functools.reduce(jnp.maximum, around(facing, range(ndim)))
        # The cell on a side of the grid is only the inner half of one.
        whole = np.ones(fraction.shape[axis])
        whole[[0, -1]] = 1 if axis in setting.periodic else 2
        whole = along(whole, axis, ndim).astype(float_type())
        s = quotient(fraction - outer, jnp.where(crossed > LEAST_CROSSED, crossed, LEAST_CROSSED))
        s = jnp.clip(s, -0.1, 1.1) / whole  # It is out of range only in a thin part, or by round-off.
        common = whole * crossed * alignment * (1 - 2 * s)
        t1, t2, t3 = common * s * (2 + s) / 12, -common * (6 - 5 * s + 2 * s * s) / 24, common * (1 - s) / 8
        onwards = functools.partial(_received, axis=axis, step=-step, setting=setting)
        handed[axis, step] = t1 + onwards(t2 + onwards(t3))
    return handed


def handed_to_pinned(shares: Array, wall: WallGeometry, coefficient: Array, setting: Setting) -> Handed:
    """Returns what the nodes that a Robin wall pins take.

    With the depth ξ below `−1 / κ`, node j takes `−shareⱼ ξⱼ · ξᵢ / Σ ξᵢ²` from each neighbour i with ξᵢ > 0.
    """
    pinning = robin_pinning(wall, jnp.zeros(()), coefficient)
    xi = (wall.depth - pinning.taken_depth) / wall.size
    givers = jnp.where((shares > 0) & pinning.has_target, jnp.maximum(xi, 0), 0)
    squares = sum(beside(givers * givers, k, step, setting) for k, step in _directions(setting))
    takes = pinning.is_pinned & (squares > 0)
    rate = jnp.where(takes, quotient(-shares * xi, jnp.where(takes, squares, 1)), 0)
    return {(k, step): givers * beside(rate, k, step, setting) for k, step in _directions(setting)}


def shares_after(handed: Handed, shares: Array, setting: Setting) -> Array:
    """Returns the shares once the volumes are handed on. A node that has no share takes no part."""
    given = {}
    for (k, step), volume in handed.items():
        taken_back = _received(jnp.maximum(-handed[k, -step], 0), k, step, setting)
        is_link = (shares > 0) & (beside(shares, k, step, setting) > 0)
        given[k, step] = jnp.where(is_link, jnp.maximum(volume, 0) + taken_back, 0)
    total, most = sum(given.values()), MOST_GIVEN * shares
    allowed = jnp.where(total > most, quotient(most, jnp.where(total > most, total, 1)), 1)
    received = sum(_received(allowed * volume, k, -step, setting) for (k, step), volume in given.items())
    return shares - allowed * total + received


def widened(
    apertures: Sequence[Array], handed: Handed, wall: WallGeometry, coefficient: Array
) -> tuple[Array, ...]:
    """Returns the apertures, with the faces along a Robin wall widened. Those on the grid's sides stay."""
    biot = jnp.where(abs(wall.depth) < REACH * wall.size, coefficient * wall.size, 0)
    # From `κ h = 1/2` on that fails, but so little flows along the wall that any smooth cut-off will do.
    biot *= jnp.exp(-((2 * jnp.clip(biot, -2, 2)) ** 4))
    inwards = [n * n * jnp.where(n > 0, handed[k, -1], handed[k, 1]) for k, n in enumerate(wall.normal)]
    wider = []
    for k, faces in enumerate(apertures):
        of_cells = 2 * biot * sum(inwards[:k] + inwards[k + 1 :])
        of_faces = pad(cut(of_cells, k, BELOW) + cut(of_cells, k, ABOVE), k, 1, 1) / 2
        wider.append(jnp.where(faces > 0, faces + jnp.clip(of_faces, -faces / 2, faces / 2), 0))
    return tuple(wider)


def _directions(setting: Setting) -> list[tuple[int, int]]:
    """Lists the axis and the step to each neighbour of a node."""
    return list(itertools.product(range(setting.grid.ndim), (-1, 1)))


def _received(volume: Array, axis: int, step: int, setting: Setting) -> Array:
    """Returns a volume of each cell's neighbour, in units of the cell's own."""
    volumes = Lattice.of(setting).volumes
    return beside(volume * volumes, axis, step, setting) / volumes
