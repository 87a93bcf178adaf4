"""Coefficients, sources and boundary values: from what the user gave to values on the grid."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._base.arrays import as_real, as_scalar, is_function, is_traced, is_zero
from .._base.checks import Check, require
from .._compiler.tracing import Traced
from .._compiler.xla import everywhere
from .axis import NAMES
from .data import FieldLike, FieldSum, Nonlinear, OfFields, Point, Summand, refuse_complex
from .formulas import point_formula
from .grid import Grid, locate
from .leaning import leaning_array, may_jump, note_jumps
from .stand_ins import StandIns

TAKES_POINTS = ("source", "initial", "capacity")  # the fields that are densities, and so may be concentrated
# A Nonlinear diffusivity this far below zero, beside its largest value, takes the blame for a failed solve.
BLAMED_BELOW = 1e-3


class Placement(NamedTuple):
    """Holds the factors by which a domain changes each node's share of a `Point`; see `placement`."""

    kept: Array  # on the free nodes, per unit of their `shares`
    spilt: Array  # on the held nodes
    is_inside: Array


class PointOnGrid(eqx.Module):
    """Holds a `Point` whose position has been checked against one grid."""

    amount: Array | Traced  # a number, or a formula of the time
    coordinates: list[Array]
    placement: Placement | None  # in a domain
    name: str = eqx.field(static=True)

    def __init__(self, point: Point, name: str, grid: Grid, timed: bool) -> None:
        self.placement = None
        self.name, at = f"a Point in `{name}`", as_real(point.at, "at")
        if at.ndim > 1 or at.size != grid.ndim:
            raise ValueError(
                f"`at` of {self.name} must have {grid.ndim} coordinates, one per axis of the grid."
            )
        if is_function(point.amount) and not timed:
            raise TypeError(f"`amount` of {self.name} must be a number, since `{name}` has no time.")
        given = point.amount
        self.amount = (
            point_formula(given, "amount", "", True)
            if callable(given) and is_function(given)
            else as_scalar(given, "amount")
        )
        self.coordinates, checks = locate(grid, list(at.reshape(-1)))
        require(*(check._replace(message=f"For {self.name}, {check.message}") for check in checks))


class Field(eqx.Module):
    """Holds one datum on one grid: node `values` or else a `formula`, plus any further `parts`.

    The values have length one along the axes on which they are constant. A formula takes one point, the time
    and, if it is `nonlinear`, the value of each field of the solution there. A `Sampler` reads either.
    """

    values: Any  # an array of NumPy's if it is known, of JAX's if it is traced, and None beside a formula
    formula: Traced | None
    parts: tuple["Field | PointOnGrid", ...]
    stand_ins: StandIns | None  # in a domain, where a formula is read in the place of nodes outside
    name: str = eqx.field(static=True)
    timed: bool = eqx.field(static=True)
    positive: bool = eqx.field(static=True)
    nonlinear: bool = eqx.field(static=True)
    zero: bool = eqx.field(static=True)  # whether it is known to vanish before anything runs
    lean: int = eqx.field(static=True)  # the way in which cells that a jump cuts lean; see `leaning.py`

    def __init__(
        self, given: FieldLike, name: str, grid: Grid, *, timed: bool = True, positive: bool = False
    ) -> None:
        self.name, self.timed, self.positive = name, timed, positive
        self.values = self.formula = self.stand_ins = None
        self.parts, self.nonlinear = (), isinstance(given, Nonlinear)
        if isinstance(given, Summand):
            if name not in TAKES_POINTS:
                raise TypeError(f"A Point can be a `source`, an `initial` or a `capacity`, but not `{name}`.")
            self.parts = tuple(
                PointOnGrid(part, name, grid, timed)
                if isinstance(part, Point)
                else Field(part, name, grid, timed=timed)
                for part in (given.parts if isinstance(given, FieldSum) else [given])
            )
            given = 0.0
        if isinstance(given, Nonlinear):
            if not timed or name == "alpha":
                raise TypeError(f"`{name}` cannot be Nonlinear: only coefficients and boundary values can.")
            names = given.names if isinstance(given, OfFields) else (None,)
            self.formula = point_formula(given.f, name, NAMES[: grid.ndim], timed, names)
        elif callable(given) and is_function(given):
            self.formula = point_formula(given, name, NAMES[: grid.ndim], timed)
        else:
            self.values = _node_values(given, name, grid.shape)
        self.zero = self.formula is None and is_zero(self.values) and not self.parts
        if self.formula is None and self.values.size == 1 and not is_traced(self.values):
            require(self.check(self.values))
        note_jumps(self.formula or self.values, grid.ndim)
        self.lean = grid._lean if grid._lean and may_jump(self.formula or self.values, grid.ndim) else 0
        if self.lean and self.formula is None:
            self.values = leaning_array(jnp.asarray(self.values), self.lean, in_series=positive)

    def varies_along(self, axis: int) -> bool:
        """Says whether the field may vary along an axis."""
        if self.nonlinear or self.parts:
            return True
        return self.formula.reads(axis) if self.formula else self.values.shape[axis] > 1

    def is_fixed(self, ndim: int) -> bool:
        """Says whether a field without parts depends on neither the time nor the solution."""
        return self.formula is None or not (self.nonlinear or self.formula.reads(ndim))

    @property
    def points(self) -> list[PointOnGrid]:
        return [part for part in self.parts if isinstance(part, PointOnGrid)]

    def check(self, values: Array, time: ArrayLike | None = None) -> Check:
        """Returns the condition that samples of the field must meet."""
        least, need = (0, "positive and finite") if self.positive else (-np.inf, "finite")
        if self.positive and self.nonlinear:
            least = -BLAMED_BELOW * jnp.max(abs(values)) - np.finfo(values.dtype).tiny
            need = "finite and not negative"
        good = (values > least) & (values < np.inf)
        message = f"`{self.name}` must be {need} everywhere on the grid, but is not"
        if self.formula is None and (values.size == 1 or not is_traced(values)):
            return Check.each(good, message + ": it holds {value}. Correct or fill in those values.", values)
        if self.formula is None or time is None:
            return Check(everywhere(good), message + ". Look for NaN and wrong signs in it.")
        return Check(everywhere(good), message + " at t = {value}. Look for NaN and wrong signs in it.", time)


def fields_in(tree: object) -> list[Field]:
    """Lists every `Field` in a pytree, with those that are parts of others."""
    leaves = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Field))
    return [found for leaf in leaves if isinstance(leaf, Field) for found in (leaf, *fields_in(leaf.parts))]


def require_finite_arrays(tree: object) -> None:
    """Raises for a known array that is not finite. Its sign is checked later, on the nodes that are used."""
    for field in fields_in(tree):
        if field.formula is None and not is_traced(field.values) and not np.isfinite(field.values).all():
            require(field.check(field.values))


def per_axis(given: FieldLike, name: str, grid: Grid, positive: bool = False) -> tuple[Field, ...]:
    """Makes one field for each axis, from a tuple of them or from one that serves all."""
    if not (isinstance(given, tuple) or (isinstance(given, list) and len(given) == grid.ndim)):
        return (Field(given, name, grid, positive=positive),) * grid.ndim
    if len(given) != grid.ndim:
        raise ValueError(
            f"`{name}` is a tuple of {len(given)} but the grid has {grid.ndim} axes. "
            "Give one field per axis, or a single field for all."
        )
    return tuple(Field(part, name, grid, positive=positive) for part in given)


_SERIES = "A series in time is a function, such as lambda x, t: jnp.interp(t, times, values)."
_OTHERWISE = {
    "alpha": "To run over several orders, use jax.vmap.",
    "initial": "",
    "initial_velocity": "",
    "capacity": "",
}


def _node_values(given: FieldLike, name: str, shape: tuple[int, ...]) -> Array:
    refuse_complex(given, name)
    values = as_real(given, name)
    if values.ndim == 0:
        return values.reshape((1,) * len(shape))
    if values.ndim != len(shape) or any(m not in (1, n) for m, n in zip(values.shape, shape, strict=True)):
        raise ValueError(
            f"`{name}` has shape {values.shape}, but the grid's nodes have shape {shape}. Give a number, "
            "a function, or one value per node, boundary nodes included, indexed [ix, iy, iz]. "
            + _OTHERWISE.get(name, _SERIES)
        )
    return values
