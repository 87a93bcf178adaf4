"""Reading node values between the nodes."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.arrays import along


class Shares(NamedTuple):
    """Along one axis, the nodes that make up each value and their weights. The points' axes come last."""

    indices: Array
    weights: Array

    @classmethod
    def at(cls, line: Any, x: Array, count: int = 2, side: str = "right") -> "Shares":
        """Those of the polynomial through `count` nodes. `side` says which cell a node belongs to."""
        line, count = jnp.asarray(line), min(count, len(line))
        method = "compare_all" if line.size * x.size < 100_000 else "scan"
        first = jnp.clip(
            jnp.searchsorted(line, x, side=side, method=method) - count // 2, 0, len(line) - count
        )
        indices = first + along(np.arange(count), 0, x.ndim + 1)
        nodes = line[indices]
        same = np.eye(count, dtype=bool).reshape(count, count, *[1] * x.ndim)
        factors = jnp.where(same, 1, (x - nodes) / jnp.where(same, 1, nodes[:, None] - nodes))
        return cls(indices, functools.reduce(jnp.multiply, (factors[:, k] for k in range(count))))

    @classmethod
    def exactly(cls, index: Array) -> "Shares":
        return cls(index[None], jnp.ones((1, *index.shape)))

    def on(self, index: int) -> "Shares":
        """Only the part of one node, for an array that holds no other."""
        weight = jnp.where(self.indices == index, self.weights, 0).sum(0, keepdims=True)
        return Shares(jnp.zeros(weight.shape, self.indices.dtype), weight)


def combine(values: Array, shares: Sequence[Shares]) -> Array:
    """The tensor product of one `Shares` for each axis of `values`, all for points of one shape."""
    count = len(shares)
    apart = lambda x, axis: jnp.expand_dims(x, [k for k in range(count) if k != axis])
    indices = tuple(apart(part.indices, axis) for axis, part in enumerate(shares))
    weights = functools.reduce(jnp.multiply, (apart(part.weights, axis) for axis, part in enumerate(shares)))
    return (weights * values[indices]).sum(range(count))
