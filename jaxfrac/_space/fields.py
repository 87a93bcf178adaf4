"""Coefficients, sources and boundary values: from what the user gave to values on the grid."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.arrays import as_real, float_type, is_traced, is_zero
from .._base.checks import Check, require
from .._base.tracing import Traced, trace
from .._base.xla import everywhere
from .axis import NAMES
from .grid import Grid


class Field(eqx.Module):
    """Node values, with length one along constant axes, or else a formula of one point and the time."""

    values: Any
    formula: Traced | None
    name: str = eqx.field(static=True)
    positive: bool = eqx.field(static=True)
    zero: bool = eqx.field(static=True)

    def __init__(
        self, given: Any, name: str, grid: Grid, *, timed: bool = True, positive: bool = False
    ) -> None:
        self.name, self.positive = name, positive
        self.values = self.formula = None
        if callable(given):
            self.formula = point_formula(given, name, [*NAMES[: grid.ndim], *"t" * timed], timed)
        else:
            self.values = _node_values(given, name, grid.shape)
        self.zero = self.formula is None and is_zero(self.values)
        if self.formula is None and not is_traced(self.values):
            # An array may be zero on nodes that turn out not to be used, so its sign is checked later.
            signed = self.values.size == 1 or not np.isfinite(self.values).all()
            require(*[self.check(self.values)] * signed)

    def varies_along(self, axis: int) -> bool:
        return self.formula.reads(axis) if self.formula else self.values.shape[axis] > 1

    def check(self, values: Any, time: Any = None) -> Check:
        good = (values > 0 if self.positive else values > -np.inf) & (values < np.inf)
        need = "positive and finite" if self.positive else "finite"
        message = f"`{self.name}` must be {need} everywhere on the grid, but is not"
        if self.formula is None and (values.size == 1 or not is_traced(values)):
            return Check.each(good, message + ": it holds {value}. Correct or fill in those values.", values)
        if self.formula is None or time is None:
            return Check(everywhere(good), message + ". Look for NaN and wrong signs in it.")
        return Check(everywhere(good), message + " at t = {value}. Look for NaN and wrong signs in it.", time)


def per_axis(given: Any, name: str, grid: Grid, positive: bool = False) -> tuple[Field, ...]:
    """One field for each axis, from a tuple of them or from one that serves all."""
    if not (isinstance(given, tuple) or (isinstance(given, list) and len(given) == grid.ndim)):
        return (Field(given, name, grid, positive=positive),) * grid.ndim
    if len(given) != grid.ndim:
        raise ValueError(
            f"`{name}` is a tuple of {len(given)} but the grid has {grid.ndim} axes. "
            "Give one field per axis, or a single field for all."
        )
    return tuple(Field(part, name, grid, positive=positive) for part in given)


def point_formula(
    function: Callable[..., Any], name: str, arguments: list[str], timed: bool = True
) -> Traced:
    """`function` traced on numbers. The result always takes the time last, whether or not it uses it."""
    call = f"`{name}` is called as f({', '.join(arguments)}), with one number for each"
    try:
        inspect.signature(function).bind(*arguments)
    except TypeError as error:
        raise TypeError(f"{call}, but does not take those arguments: {error}.") from None
    except ValueError:
        pass  # a built-in without a signature

    def scalar(*point: Array) -> Array:
        result = function(*point[: len(arguments)])
        value = jnp.asarray(as_real(result, name))
        if value.size != 1:
            raise ValueError(
                f"{call}, and must return one number, not shape {value.shape}. "
                "Where each axis has its own field, give a tuple of functions."
            )
        return value.reshape(())

    try:
        return trace(scalar, *[jax.ShapeDtypeStruct((), float_type())] * (len(arguments) + (not timed)))
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        advice = "Write it with jax.numpy: jnp.sin for np.sin or math.sin, and jnp.where for `if`."
        raise TypeError(f"JAX cannot trace `{name}`. {advice}") from error
    except TypeError as error:
        raise TypeError(f"{call}, which failed: {error}") from error


def evaluate(formula: Traced, arguments: Sequence[Any]) -> Array:
    """A formula on arguments that broadcast. What depends on one axis is computed once per line."""
    rank = max(map(np.ndim, arguments))
    read = [jnp.asarray(x if formula.reads(k) else 0, float_type()) for k, x in enumerate(arguments)]
    values = jnp.vectorize(lambda *point: formula(*point))(*read)
    return values.reshape((1,) * (rank - values.ndim) + values.shape)


def _node_values(given: Any, name: str, shape: tuple[int, ...]) -> Any:
    values = as_real(given, name)
    if values.ndim == 0:
        return values.reshape((1,) * len(shape))
    if values.ndim != len(shape) or any(m not in (1, n) for m, n in zip(values.shape, shape, strict=True)):
        raise ValueError(
            f"`{name}` has shape {values.shape}, but the grid's nodes have shape {shape}. Give a number, "
            "a function, or one value per node, boundary nodes included, indexed [ix, iy, iz]."
        )
    return values
