"""Small array helpers that every layer shares."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike


def float_type() -> np.dtype:
    """The precision everything is computed in: float64 if JAX has it turned on."""
    return np.dtype(jnp.result_type(float))


def epsilon() -> float:
    return float(np.finfo(float_type()).eps)


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def as_real(value: Any, name: str) -> Any:
    """`value` as a float array. Known values stay in NumPy, so that they are still known under `jit`."""
    try:
        array = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"`{name}` must be a number or an array of numbers: {error}") from None
    if array.dtype.kind not in "biuf" and not jnp.issubdtype(array.dtype, jnp.floating):
        raise TypeError(f"`{name}` must be a real number or an array of them, not {value!r:.80}.")
    return array.astype(float_type())


def as_scalar(value: Any, name: str) -> Any:
    array = as_real(value, name)
    if array.ndim:
        raise ValueError(
            f"`{name}` must be one number, not an array of shape {array.shape}. "
            "To run over several values, use jax.vmap."
        )
    return array


def as_count(value: Any, name: str, least: int) -> int:
    if is_traced(value):
        raise TypeError(f"`{name}` sets array shapes, so it cannot be traced. Pass a Python integer.")
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < least:
        raise ValueError(f"`{name}` must be an integer of at least {least}, not {value!r}.")
    return int(value)


def is_zero(value: Any) -> bool:
    """Whether `value` is known to be zero before anything runs."""
    return not is_traced(value) and not np.any(value)


def within(values: Any, low: Any, high: Any) -> Any:
    """Whether each value lies in an interval, up to round-off."""
    slack = 8 * epsilon() * (abs(low) + abs(high))
    return (values >= low - slack) & (values <= high + slack)


def along(values: Any, axis: int, ndim: int) -> Any:
    """A 1D array, shaped to broadcast along one of `ndim` axes."""
    return values.reshape([-1 if k == axis else 1 for k in range(ndim)])


def cut(values: Any, axis: int, part: slice) -> Any:
    """A slice along one axis. An axis of length one stands for a constant, and is left alone."""
    return values if values.shape[axis] == 1 else values[(slice(None),) * (axis % values.ndim) + (part,)]


def take(stack: Array, row: Any) -> Array:
    """`stack[row]` for a traced row, clamped to the ends."""
    return lax.dynamic_index_in_dim(stack, row, keepdims=False, allow_negative_indices=False)


def put(stack: Array, row: Any, values: Array) -> Array:
    return lax.dynamic_update_index_in_dim(stack, values, row, 0, allow_negative_indices=False)


def pad(values: ArrayLike, axis: int, before: int, after: int, between: int = 0) -> Array:
    """Add zeros along one axis; a negative count removes entries."""
    values = jnp.asarray(values)
    widths = [(0, 0, 0)] * values.ndim
    widths[axis] = (before, after, between)
    return lax.pad(values, jnp.zeros((), values.dtype), widths)


def neighbour(values: Array, axis: int, offset: int, periodic: bool = False) -> Array:
    """Entry i is `values[i + offset]`, which past the end wraps around or is zero."""
    if offset == 0:
        return values
    return jnp.roll(values, -offset, axis) if periodic else pad(values, axis, -offset, offset)


@jax.custom_jvp
def quotient(a: Array, b: Array) -> Array:
    """`a / b`. The built-in derivative squares `b`, which underflows for the first steps of a steep mesh."""
    return a / b


quotient.defjvps(lambda da, q, a, b: da / b, lambda db, q, a, b: -q * (db / b))


def contract(weights: Array, stack: Array) -> Array:
    """Weighted sums over the first axis of `stack`, at full precision on every device."""
    return jnp.tensordot(weights, stack, 1, precision=lax.Precision.HIGHEST)
