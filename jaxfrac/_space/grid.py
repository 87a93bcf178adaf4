"""The tensor grid, and what can be read off values at its nodes."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._base.arrays import along, as_count, as_real, float_type, is_traced, within
from .._base.checks import Check, enforce, float64_advice, judge
from .axis import NAMES, Axis

GEOMETRIES = {"cartesian": 3, "cylindrical": 2, "spherical": 1}  # with the most axes that each can have


@jax.tree_util.register_static
class Grid:
    """A tensor grid in one to three dimensions: `cells[k]` equal cells between `bounds[k] = (low, high)`.

    Values live on the nodes, boundary nodes included, and are indexed `[ix, iy, iz]`. In a "cylindrical"
    grid x is the radius and y, if there is one, the axis; a "spherical" grid has the radius alone.
    A grid is static: it can be an argument of a jitted function, but cannot be traced.
    """

    def __init__(
        self, bounds: Sequence[Sequence[float]], cells: Sequence[int] | int, geometry: str = "cartesian"
    ) -> None:
        ends = _static(bounds, "bounds")
        ends = ends[None] if ends.shape == (2,) else ends
        if (
            ends.ndim != 2
            or ends.shape[1] != 2
            or not (np.isfinite(ends).all() and (np.diff(ends) > 0).all())
        ):
            raise ValueError(
                f"`bounds` must hold one finite (low, high) per axis, low first, not {bounds!r}."
            )
        counts: Any = cells if isinstance(cells, Sequence) or np.ndim(cells) else [cells] * len(ends)
        if len(counts) != len(ends):
            raise ValueError(
                f"`cells` has {len(counts)} entries but `bounds` has {len(ends)}: give one per axis."
            )
        counts = [as_count(count, "cells", 2) for count in counts]
        self._fill(
            [np.linspace(a, b, count + 1) for (a, b), count in zip(ends, counts, strict=True)], geometry
        )

    @classmethod
    def from_nodes(cls, *nodes: ArrayLike, geometry: str = "cartesian") -> "Grid":
        """A grid from one increasing array of nodes per axis. Second order needs smooth stretching."""
        grid = cls.__new__(cls)
        grid._fill([_static(line, "nodes") for line in nodes], geometry)
        return grid

    @property
    def nodes(self) -> tuple[np.ndarray, ...]:
        return self._nodes

    @property
    def geometry(self) -> str:
        return self._geometry

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(line) for line in self._nodes)

    @property
    def ndim(self) -> int:
        return len(self._nodes)

    def integrate(self, values: ArrayLike) -> Array:
        """The integral of node values over the true volume, along the trailing axes."""
        return integrate(self, self._node_values(values))

    def interpolate(self, values: ArrayLike, *point: ArrayLike) -> Array:
        """Node values interpolated linearly to points, given as one coordinate per axis that broadcast."""
        field = self._node_values(values)
        coordinates, checks = locate(self, point)
        if field.ndim != self.ndim:
            raise ValueError(
                f"`values` must have the grid's shape {self.shape}. For several fields use jax.vmap."
            )
        return enforce(interpolate(field, self._nodes, coordinates), judge(checks))

    def _node_values(self, values: ArrayLike) -> Array:
        field = as_real(values, "values")
        if field.shape[-self.ndim :] != self.shape:
            raise ValueError(
                f"`values` has shape {field.shape}, but the grid's nodes have shape {self.shape}."
            )
        return field

    def _fill(self, nodes: list[np.ndarray], geometry: str) -> None:
        if geometry not in GEOMETRIES:
            raise ValueError(f"`geometry` must be one of {list(GEOMETRIES)}, not {geometry!r}.")
        if not 1 <= len(nodes) <= GEOMETRIES[geometry]:
            raise ValueError(f"A {geometry} grid has 1 to {GEOMETRIES[geometry]} axes, not {len(nodes)}.")
        for name, line in zip(NAMES, nodes, strict=False):
            if line.ndim != 1 or len(line) < 3 or not (np.isfinite(line).all() and (np.diff(line) > 0).all()):
                raise ValueError(
                    f"The {name} `nodes` must be a 1D array of 3 or more finite, increasing numbers."
                )
            if not (np.diff(line.astype(float_type())) > 0).all():
                raise ValueError(
                    f"The {name} `nodes` are too close to tell apart. Shift them.{float64_advice()}"
                )
            line.flags.writeable = False
        if geometry != "cartesian" and nodes[0][0] < 0:
            raise ValueError(
                f"x is the radius of a {geometry} grid, so it cannot be negative: {nodes[0][0]:g}."
            )
        self._nodes, self._geometry = tuple(nodes), geometry
        self._key = geometry, *(line.tobytes() for line in nodes)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Grid) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        bounds = [(float(line[0]), float(line[-1])) for line in self._nodes]
        return (
            f"Grid(bounds={bounds}, cells={[size - 1 for size in self.shape]}, geometry={self._geometry!r})"
        )


def axes_of(grid: Grid) -> tuple[Axis, ...]:
    curvature = list(GEOMETRIES).index(grid.geometry)
    return tuple(
        Axis(line, 0, len(line), curvature=curvature * (k == 0)) for k, line in enumerate(grid.nodes)
    )


def integrate(grid: Grid, values: Array) -> Array:
    """`values` may run past the grid, as padded shards do."""
    for axis in reversed(axes_of(grid)):
        volumes = np.pad(axis.volumes, (0, values.shape[-1] - len(axis.line)))
        values = jnp.sum(values * volumes.astype(values.dtype), -1)
    return values


def locate(grid: Grid, point: Sequence[Any]) -> tuple[list[Any], list[Check]]:
    """The coordinates of some points as arrays, and the checks that they lie in the grid."""
    if len(point) != grid.ndim:
        raise TypeError(
            f"A point of this grid has the coordinates {', '.join(NAMES[: grid.ndim])}: got {len(point)}."
        )
    coordinates = [as_real(x, name) for x, name in zip(point, NAMES, strict=False)]
    checks = []
    for x, name, line in zip(coordinates, NAMES, grid.nodes, strict=False):
        message = f"`{name}` = {{value}} is outside the grid, which runs from {line[0]:g} to {line[-1]:g}."
        checks.append(Check.each(within(x, float(line[0]), float(line[-1])), message, x))
    return coordinates, checks


@jax.jit
def interpolate(values: Array, lines: Sequence[Any], coordinates: Sequence[Array]) -> Array:
    """Multilinear interpolation. A line of None marks a coordinate that is an index already."""
    options: list[list[tuple[Array, Any]]] = []
    shape = jnp.broadcast_shapes(*(x.shape for x in coordinates))
    for line, x in zip(lines, (jnp.broadcast_to(x, shape) for x in coordinates), strict=True):
        if line is None:
            options.append([(x, 1.0)])
            continue
        cell = jnp.clip(jnp.searchsorted(line, x, side="right") - 1, 0, len(line) - 2)
        fraction = (x - line[cell]) / (line[cell + 1] - line[cell])
        options.append([(cell, 1 - fraction), (cell + 1, fraction)])
    corners = [tuple(zip(*corner, strict=True)) for corner in itertools.product(*options)]
    indices = tuple(map(jnp.stack, zip(*(index for index, _ in corners), strict=True)))
    return (jnp.stack([math.prod(shares) for _, shares in corners]) * values[indices]).sum(0)


def spread(values: np.ndarray, axis: int, ndim: int) -> np.ndarray:
    """Geometry along one axis, ready to multiply a field. A constant shrinks to one number."""
    return along(values[:1] if (values == values[0]).all() else values, axis, ndim).astype(float_type())


def _static(values: Any, name: str) -> np.ndarray:
    if is_traced(values):
        raise TypeError(
            f"A grid is static, so its `{name}` cannot be traced. Build it from Python or NumPy numbers; "
            "to vary a length, rescale the coefficients instead."
        )
    try:
        return np.array(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"`{name}` must be a regular array of numbers, not {values!r:.80}.") from None
