"""A pytree of parameters as one vector of numbers of order one, with its bounds."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from .._base.arrays import as_real, float_type

FEW = 20  # up to this many parameters, a fit builds the Jacobian


class Parameters:
    """`start`, `low` and `high` are in units of `scale`, as is every `z`."""

    def __init__(self, initial: Any, bounds: Any) -> None:
        # A whole number such as `{"R": 1}` is a parameter, but not one that is a setting of a network.
        whole = lambda leaf: eqx.is_array_like(leaf) and np.asarray(leaf).dtype.kind in "iu"
        is_module = lambda node: isinstance(node, eqx.Module)
        initial = jax.tree.map(lambda leaf: leaf * 1.0 if whole(leaf) else leaf, initial, is_leaf=is_module)
        numbers, self._rest = eqx.partition(initial, eqx.is_inexact_array_like)
        numbers = jax.tree.map(lambda leaf: as_real(leaf, "initial"), numbers)
        self.leaves = {
            jax.tree_util.keystr(path, simple=True, separator=".") or "parameter": leaf.shape
            for path, leaf in jax.tree.leaves_with_path(numbers)
        }
        if not self.leaves:
            raise ValueError("`initial` holds no numbers to fit.")
        flat, self._unravel = ravel_pytree(numbers)
        values, (low, high) = np.asarray(flat, float), np.concatenate(_limits(bounds, numbers), axis=1)
        self.names = [
            name + (str(list(index)) if shape else "")
            for name, shape in self.leaves.items()
            for index in np.ndindex(shape)
        ]
        for bad, fault in (
            (~np.isfinite(values), "`initial` is not finite for {}. Give it a starting value."),
            (
                ~(low < high),
                "`bounds` for {} must have low < high. To fix a parameter, move it into the model.",
            ),
            (
                (values < low) | (values > high),
                "`initial` lies outside `bounds` for {}. Move one or the other.",
            ),
        ):
            if bad.any():
                raise ValueError(fault.format(self.names[bad.argmax()]))

        self.few = len(values) <= FEW
        sizes = abs(values)
        if not self.few:
            sizes = np.concatenate(
                [np.full(part.size, np.sqrt(np.mean(part**2))) for part in self.split(values)]
            )
        self.guessed = sizes > 0
        self.scale = np.where(self.guessed, sizes, np.where(high - low < np.inf, high - low, 1))
        self.start, self.low, self.high = values / self.scale, low / self.scale, high / self.scale
        self.limits = low, high

    def values(self, z: np.ndarray) -> np.ndarray:
        """In the user's units, and inside the bounds even after rounding."""
        return np.clip(z * self.scale, *self.limits).astype(float_type())

    def tree(self, values: Any) -> Any:
        return eqx.combine(self._unravel(values), self._rest)

    def split(self, values: np.ndarray) -> list[np.ndarray]:
        return np.split(values, np.cumsum([int(np.prod(shape)) for shape in self.leaves.values()])[:-1])


def _limits(bounds: Any, tree: Any) -> list[np.ndarray]:
    """For each leaf of `tree`, its lows and highs as two rows."""
    is_limit = lambda end: end is None or eqx.is_array_like(end)
    if bounds is None or (
        isinstance(bounds, tuple | list) and len(bounds) == 2 and all(map(is_limit, bounds))
    ):
        ends = [
            sign * np.inf if end is None else end
            for sign, end in zip((-1, 1), bounds or (None, None), strict=True)
        ]
        try:
            return [
                np.stack(
                    [np.broadcast_to(as_real(end, "bounds"), leaf.shape).ravel() for end in ends]
                ).astype(float)
                for leaf in jax.tree.leaves(tree)
            ]
        except ValueError:
            raise ValueError("An array in `bounds` must have the shape of its parameter.") from None
    if isinstance(bounds, Mapping) and isinstance(tree, Mapping):
        if unknown := [key for key in bounds if key not in tree]:
            raise ValueError(f"`bounds` names {unknown}, but the parameters there are {list(tree)}.")
        keys = [
            path[0].key for path, _ in jax.tree.leaves_with_path(tree, is_leaf=lambda node: node is not tree)
        ]
        return [limit for key in keys for limit in _limits(bounds.get(key), tree[key])]
    parts, branches = _children(bounds), _children(tree)
    if is_limit(bounds) or is_limit(tree) or isinstance(tree, Mapping) or len(parts) != len(branches):
        raise ValueError(
            f"`bounds` must follow the structure of `initial` down to (low, high), but has {bounds!r:.80}."
        )
    pairs = [(part, branch) for part, branch in zip(parts, branches, strict=True) if branch is not None]
    return [limit for pair in pairs for limit in _limits(*pair)]


def _children(tree: Any) -> list[Any]:
    return jax.tree.leaves(tree, is_leaf=lambda node: node is not tree)
