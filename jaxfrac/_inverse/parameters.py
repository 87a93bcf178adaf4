"""A pytree of parameters as one vector, with its bounds."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from .._base.arrays import as_real, float_type, refuse_mask

FEW = 20  # up to this many parameters, a fit builds the Jacobian


class Parameters:
    def __init__(self, initial: Any, bounds: Any) -> None:
        for leaf in jax.tree.leaves(initial):
            refuse_mask(leaf, "initial")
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
        self.start, self.low, self.high = values, low, high

    @property
    def groups(self) -> list[np.ndarray]:
        """The indices of the parameters that share a scale: each alone if they are few, or else by leaf."""
        indices = np.arange(len(self.start))
        return list(indices[:, None]) if self.few else [part for part in self.split(indices) if part.size]

    def sizes(self, values: np.ndarray) -> np.ndarray:
        return np.concatenate(
            [np.full(len(group), np.sqrt(np.mean(values[group] ** 2))) for group in self.groups]
        )

    def scale(self, values: np.ndarray) -> np.ndarray:
        """A typical size for each parameter: its own, or else the width of its bounds, or else one."""
        sizes, widths = self.sizes(values), self.high - self.low
        return np.where(sizes > 0, sizes, np.where(widths < np.inf, widths, 1))

    def inside(self, values: np.ndarray) -> np.ndarray:
        """As the model gets them: inside the bounds even after rounding."""
        return np.clip(values, self.low, self.high).astype(float_type())

    def pressed(self, values: np.ndarray, gradient: np.ndarray, slack: float = 0.0) -> np.ndarray:
        """The parameters that lie on a bound, and that the loss would push through it."""
        near = slack * np.maximum(abs(values), np.minimum(self.scale(self.start), self.high - self.low))
        return ((values - self.low <= near) & (gradient > 0)) | (
            (self.high - values <= near) & (gradient < 0)
        )

    def spread(self, count: int) -> np.ndarray:
        """Seeded starts over the bounds, evenly in the logarithm where those are positive and wide.

        A parameter without both bounds goes up to ten times above and below its first value.
        """
        bounded = np.isfinite(self.high - self.low)
        if count and not bounded.any():
            raise ValueError(
                "`starts` are spread over `bounds`, so give some parameters both a low and a high one."
            )
        random, shape = np.random.default_rng(0), (count, len(self.start))
        shares = (random.random(shape).argsort(0) + random.random(shape)) / max(count, 1)  # a Latin hypercube
        low, high = np.where(bounded, self.low, 0), np.where(bounded, self.high, 1)
        # Above a bound of zero the scale is anyone's guess, so every other start goes by the logarithm.
        is_wide = (low >= 0) & (high > 30 * low) & ((low > 0) | (np.arange(count)[:, None] % 2 == 0))
        ceiling = np.where(high > 0, high, 1)
        floor = np.where(low > 0, low, np.where(high > 0, 1e-4 * high, 1))
        within = np.where(is_wide, floor * (ceiling / floor) ** shares, low + shares * (high - low))
        return np.clip(np.where(bounded, within, self.start * 10 ** (2 * shares - 1)), self.low, self.high)

    def describe(self, values: np.ndarray) -> str:
        pairs = [f"{name} = {value:.6g}" for name, value in zip(self.names[:FEW], values, strict=False)]
        return ", ".join(pairs) + ", …" * (len(values) > FEW)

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
        ends = [as_real(end, "bounds") for end in ends]
        try:
            return [
                np.stack([np.broadcast_to(end, leaf.shape).ravel() for end in ends]).astype(float)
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
