"""What passes between neighbouring cells of a domain.

A link has the operator's weight, times the aperture of its face. A link from a free node i to a *pinned* node
j, which a Dirichlet or strong Robin wall keeps at its `target`, ends at the share θ of its length. Only the
departure of u from the target steepens by that:

    flux into i = weight · [uⱼ − uᵢ + (1/θ − 1) ((uⱼ − targetⱼ) − (uᵢ − targetᵢ))].

That is exact for any linear u, wherever on the wall the two targets are read.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._base.arrays import cut, neighbour
from .._base.stencil import Stencil
from .._compiler.division import quotient
from .operator import AxisWeights
from .sampler import ABOVE, BELOW, Sampler

# In cells. A node this near the depth of the target is pinned too, so that no weight grows without bound.
PINNED_WITHIN = 1e-3
LONGEST_LINK = 2  # A link to a node that is pinned from just inside grows longer, but at most by this factor.


class Pinning(NamedTuple):
    """Says which nodes one wall pins."""

    is_pinned: Array
    depth: Array  # of each node below the wall, as `bends` corrects it
    taken_depth: Array  # at which a pinned node is taken to lie
    target: Array
    has_target: Array | bool = True  # A weak Robin wall has none.


class Links(NamedTuple):
    """Each cell gains `forcing − stencil(u)` from its neighbours."""

    stencil: Stencil
    forcing: Array
    outflows: tuple[Array | float, ...]  # as in `AxisWeights`

    @classmethod
    def through(cls, apertures: Sequence[Array], weights: Sequence[AxisWeights], sample: Sampler) -> "Links":
        """Narrows each inner face to its aperture."""
        lower, upper, own = [], [], jnp.zeros(())
        outflows: list[Array | float] = []
        for k, (axis, part) in enumerate(zip(sample.axes, weights, strict=True)):
            inner = apertures[k] * sample.spread((axis.widths > 0).astype(float), k)
            below, above = cut(inner, k, BELOW), cut(inner, k, ABOVE)
            lower.append(below * part.lower)
            upper.append(above * part.upper)
            outflows.append(0.0 if part.outflow is None else above * part.outflow)
            if part.outflow is not None:
                own += outflows[k] + below * (part.own - part.outflow)
        stencil = Stencil(tuple(lower), tuple(upper), own, tuple(axis.periodic for axis in sample.axes))
        return cls(stencil=stencil, forcing=jnp.zeros(()), outflows=tuple(outflows))

    def shortened(self, pinning: Pinning, is_free: Array, sample: Sampler) -> "Links":
        """Shortens the links from free nodes to those that one wall pins. Both ends feel the same flux."""
        weights, forcing = {-1: list(self.stencil.lower), 1: list(self.stencil.upper)}, self.forcing
        depth, target = pinning.depth, jnp.broadcast_to(pinning.target, is_free.shape)
        for k, axis in enumerate(sample.axes):
            volumes = sample.spread(axis.volumes / axis.volumes.max(), k)
            for step, weight in ((-1, self.stencil.lower[k]), (1, self.stencil.upper[k])):
                ahead, behind = (
                    functools.partial(neighbour, axis=k, offset=way, periodic=axis.periodic)
                    for way in (step, -step)
                )
                is_short = is_free & ahead(pinning.is_pinned)
                theta = link_share(depth, ahead(depth), ahead(pinning.taken_depth), is_short)
                extra = jnp.maximum(weight, 0) * (1 / theta - 1)
                push = jnp.where(pinning.has_target, extra * (target - ahead(target)), 0)
                weights[step][k] += extra
                weights[-step][k] += behind(extra * volumes) / volumes
                forcing += push - behind(push * volumes) / volumes
        stencil = dataclasses.replace(self.stencil, lower=tuple(weights[-1]), upper=tuple(weights[1]))
        return self._replace(stencil=stencil, forcing=forcing)

    def without(self, is_held: Array, values: Array) -> "Links":
        """Cuts the links to the held nodes, and moves their known `values` to the forcing."""
        stencil, forcing = self.stencil, self.forcing
        lower, upper, own = list(stencil.lower), list(stencil.upper), stencil.own
        for k, periodic in enumerate(stencil.periodic):
            for side, step in ((lower, -1), (upper, 1)):
                to_held = jnp.where(neighbour(is_held, k, step, periodic), side[k], 0)
                own, forcing = own + to_held, forcing + to_held * neighbour(values, k, step, periodic)
                side[k] = jnp.where(is_held, 0, side[k] - to_held)
        stencil = dataclasses.replace(stencil, lower=tuple(lower), upper=tuple(upper), own=own)
        return self._replace(stencil=stencil, forcing=forcing)


def link_share(depth: Array, other_depth: Array, taken_depth: Array | float, is_short: Array) -> Array:
    """Returns θ for the links that lead from one depth to another, and one for those that are not short."""
    is_short &= depth > other_depth
    theta = quotient(depth - taken_depth, jnp.where(is_short, depth - other_depth, 1))
    return jnp.clip(jnp.where(is_short, theta, 1), PINNED_WITHIN / 2, LONGEST_LINK)
