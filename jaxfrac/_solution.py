"""What `solve` returns."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from ._base.arrays import as_real, epsilon, within
from ._base.checks import Check, Verdict, enforce, judge
from ._base.extras import import_extra
from ._space.axis import NAMES
from ._space.grid import Grid, integrate, interpolate, locate

if TYPE_CHECKING:
    import xarray


class Stats(eqx.Module):
    """How a solve went. The `iterations` and relative `residuals` have one entry per step."""

    iterations: Array
    residuals: Array
    _verdict: Verdict = eqx.field(repr=False)

    @property
    def status(self) -> Array:
        """0 for success, 1 for bad input, 2 for a solve that did not converge, and 3 for blow-up."""
        return self._verdict.status

    @property
    def ok(self) -> Array:
        return self._verdict.index == 0

    @property
    def message(self) -> str:
        """The error that `throw=False` held back, for the first member of a batch that failed."""
        return self._verdict.failure()[1]


class Solution(eqx.Module):
    """The field `us` at the times `ts`, with its `grid`, `stats`, and whatever was `observed`."""

    ts: Array
    stats: Stats
    observed: Any
    grid: Grid = eqx.field(static=True)
    _fields: Array = eqx.field(repr=False)  # padded to divide evenly, if sharded
    _inflows: dict[str, Array] = eqx.field(repr=False)
    _every_step: bool = eqx.field(static=True, repr=False)
    _mesh: Mesh | None = eqx.field(static=True, repr=False)

    @property
    def us(self) -> Array:
        """The node values, of shape `(len(ts), *grid.shape)`. On a sharded grid this may gather them."""
        if self._fields.shape[-self.grid.ndim :] == self.grid.shape:
            return self._fields
        return self._fields[(..., *map(slice, self.grid.shape))]

    def at(self, *point: ArrayLike, t: ArrayLike | None = None) -> Array:
        """The solution at `(x, y, t)`, interpolated linearly. The arguments broadcast.

        After a solve with `save_at`, `t` must be one of the saved times.
        """
        self._require_single("at")
        if len(point) + (t is not None) != self.grid.ndim + 1:
            raise TypeError(f"On this grid, call .at({', '.join(NAMES[: self.grid.ndim])}, t).")
        if len(self.ts) == 0:
            raise ValueError("No fields were saved, so `.at` has none to read. List some times in `save_at`.")
        time = as_real(point[-1] if t is None else t, "t")
        coordinates, checks = locate(self.grid, point[: self.grid.ndim])
        try:
            np.broadcast_shapes(time.shape, *(x.shape for x in coordinates))
        except ValueError:
            shapes = [x.shape for x in (*coordinates, time)]
            raise ValueError(
                f"The arguments of `.at` must broadcast, but have shapes {shapes}. Try t[:, None]."
            ) from None
        if self._every_step:
            line, place, found = self.ts, time, within(time, self.ts[0], self.ts[-1])
            message = "`t` = {value} is outside the mesh `ts`. Extend the mesh to read it."
        else:
            gaps = _gaps(time, self.ts)
            line, place, found = None, gaps.argmin(-1), gaps.min(-1) <= 8 * epsilon() * abs(time)
            message = "`t` = {value} is not one of the saved times. Add it to `save_at`, or keep every step."
        checks.append(Check.each(found | ~self.stats.ok, message, time))  # a failed solve may have no mesh
        values = interpolate(self._fields, (line, *self.grid.nodes), (place, *coordinates))
        return enforce(values, judge(checks), mesh=self._mesh)

    def integral(self) -> Array:
        """The integral of the field over the true volume of the domain, at each of `ts`."""
        return integrate(self.grid, self._fields)

    def flux(self, side: str) -> Array:
        """The total flux `−D grad u + v u` into the domain through a side such as "x+", at each of `ts`."""
        if not self._inflows:
            raise ValueError("An Elliptic operator conserves nothing and has no flux. Solve with Transport.")
        if side not in self._inflows:
            raise ValueError(f"`side` must be one of {list(self._inflows)}, not {side!r}.")
        return self._inflows[side]

    def to_xarray(self) -> "xarray.DataArray":
        """The field with labelled axes t, x, y and z. Its `.to_netcdf(path)` stores it."""
        self._require_single("to_xarray")
        axes = {"t": np.asarray(self.ts), **dict(zip(NAMES, self.grid.nodes, strict=False))}
        return import_extra("xarray", "xarray").DataArray(
            np.asarray(self.us), axes, list(axes), name="u", attrs={"geometry": self.grid.geometry}
        )

    def _require_single(self, method: str) -> None:
        if self._fields.ndim != self.grid.ndim + 1:
            raise ValueError(
                f"This Solution is a batch. Call `.{method}` inside jax.vmap, or take one member with "
                "jax.tree.map(lambda leaf: leaf[0], solutions)."
            )


@eqx.filter_custom_jvp
def _gaps(time: Array, saved: Array) -> Array:
    return abs(time[..., None] - saved)


@_gaps.def_jvp
def _gaps_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array | None, Array | None]
) -> tuple[Array, None]:
    if tangents[0] is not None and tangents[1] is None:
        raise ValueError(
            "Between sparse saves `.at` has no derivative in `t`. Pass the same traced time in `save_at`, "
            "or keep every step."
        )
    return _gaps(*primals), None
