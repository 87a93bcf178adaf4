"""The geometry of a run of nodes along one axis, in float64 NumPy."""

import dataclasses
from functools import cached_property

import numpy as np

NAMES = "xyz"
SURFACE = (1.0, 2 * np.pi, 4 * np.pi)  # of the plane, cylinder and sphere of unit radius


@dataclasses.dataclass(frozen=True, eq=False)
class Axis:
    """The nodes `start:stop` of `line`, and the faces between and around them.

    Face j lies below node j, halfway to the next node. At an end of the line it lies on the node itself,
    unless the line is periodic: then the first face is the last one again.
    """

    line: np.ndarray
    start: int
    stop: int
    periodic: bool = False
    curvature: int = 0  # areas grow as this power of the coordinate
    reach: tuple[float, float] = (-np.inf, np.inf)  # beyond, the cells stretch towards an infinite bound

    @property
    def nodes(self) -> np.ndarray:
        return self.line[self.start : self.stop]

    @cached_property
    def is_uniform(self) -> bool:
        even = np.linspace(self.line[0], self.line[-1], len(self.line))
        return bool(abs(self.line - even).max() <= 4 * np.finfo(float).eps * abs(even).max())

    @cached_property
    def flanks(self) -> np.ndarray:
        """The indices of the nodes below and above each face."""
        above = np.arange(self.start, self.stop + 1)
        last = len(self.line) - 1
        flanks = np.clip([above - 1, above], 0, last)
        if self.periodic:
            flanks[:, 0] = last - 1, last
        return flanks

    @cached_property
    def widths(self) -> np.ndarray:
        """The distance across each face, from node to node."""
        below, above = self.flanks
        if self.is_uniform:
            return (above - below) * (self.line[-1] - self.line[0]) / (len(self.line) - 1)
        return self.line[above] - self.line[below]

    @property
    def inverse_widths(self) -> np.ndarray:
        """Zero on a boundary, where there is no node beyond."""
        return 1 / np.where(self.widths > 0, self.widths, np.inf)

    @property
    def faces(self) -> np.ndarray:
        return self.line[self.flanks].mean(0)

    @property
    def quarters(self) -> np.ndarray:
        """The points halfway from each face to the nodes below and above it."""
        return (self.faces + self.line[self.flanks]) / 2

    @property
    def sizes(self) -> np.ndarray:
        """The length of each node's cell."""
        return (self.widths[:-1] + self.widths[1:]) / 2

    @property
    def areas(self) -> np.ndarray:
        return SURFACE[self.curvature] * self.faces**self.curvature

    @property
    def halves(self) -> np.ndarray:
        """The volumes of the parts of each node's cell below and above it."""
        power, ends = self.curvature, self.line[self.flanks]
        mean = sum(self.faces**k * ends ** (power - k) for k in range(power + 1)) / (power + 1)
        below, above = SURFACE[power] * mean * self.widths / 2
        return np.stack([above[:-1], below[1:]])

    @property
    def volumes(self) -> np.ndarray:
        return self.halves.sum(0)

    def is_far(self, places: np.ndarray) -> np.ndarray:
        return (places < self.reach[0]) | (places > self.reach[1])

    def window(self, start: int, stop: int) -> "Axis":
        return dataclasses.replace(self, start=start, stop=stop, periodic=False)

    def whole(self) -> "Axis":
        return self.window(0, len(self.line))
