"""Sharing out a `Point` beside a wall.

On a box, node i takes the share `hatᵢ` of a point, which is the weight of linear interpolation. In a domain
a node with less than a quarter of its cell takes less, so that a sliver is not flooded:

    bᵢ = hatᵢ openᵢ / Σ hat · open,     with  open = min(4 · open_fraction, 1).

A Dirichlet wall leaves every cell open, but absorbs at once what is put on it. The effect of a point inside
vanishes in proportion to its depth `Σ b · depth`, in which the held nodes count as negative. So the free
nodes keep `c bᵢ`, where

    c = Σ_all b · depth / Σ_free b · depth,

and the rest is *spilt* on the held nodes, through which it enters the wall's flux.
"""

import functools

import jax.numpy as jnp
from jax import Array

from .._compiler.division import quotient
from .._compiler.entry import compiled
from .fields import Placement
from .geometry import Geometry
from .grid import axes_of
from .roles import NOBODY, Roles
from .sampler import Sampler


@functools.partial(compiled, static=["held_by"])
def place(geometry: Geometry, roles: Roles, held_by: tuple[str, ...], point: list[Array]) -> Placement:
    """`held_by` names the Dirichlet walls."""
    is_free, is_held = roles.shares > 0, roles.holders != NOBODY
    opened = jnp.where(is_free | is_held, jnp.minimum(4 * roles.open_fraction, 1), 0)
    hats = Sampler(axes_of(geometry.domain.setting.grid)).hats(point)
    total = (hats * opened).sum()
    opened = _over(opened, total)

    # Beyond one part of a union a node may lie within another, and the depth in the whole domain tells that.
    depths = [geometry.walls[name].depth for name in held_by] or [jnp.zeros(())]
    depth = jnp.maximum(functools.reduce(jnp.minimum, depths), geometry.depth)
    beyond = jnp.where(is_held, jnp.maximum(-depth, 0), 0)
    b, b_free = hats * opened, jnp.where(is_free, hats * opened, 0)
    outer, inner = (b * beyond).sum(), (b_free * jnp.maximum(depth, 0)).sum()
    inner = jnp.maximum(inner, outer)  # A point on a curved wall may seem to lie beyond it.
    return Placement(
        kept=jnp.where(is_free, _over(opened, roles.shares), 0) * (1 - _over(outer, inner)),
        spilt=jnp.where(is_held, opened * (1 + beyond * _over(b_free.sum(), inner)), 0),
        is_inside=geometry.domain.contains(point) & (total > 0),
    )


def _over(a: Array, b: Array) -> Array:
    """Returns `a / b`, or zero unless `b` is positive."""
    return jnp.where(b > 0, quotient(a, jnp.where(b > 0, b, 1)), 0)
