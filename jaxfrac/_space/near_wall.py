"""Reading node values at a point beside a wall, where some of the nodes around it are outside.

A quadratic is fitted by weighted least squares to the nodes inside, among the 4^ndim around a point that lies
a little further in. Its value at the point is a weighted sum of those nodes.
"""

import functools
import itertools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base.arrays import contract, epsilon
from .geometry import Domain
from .interpolation import Shares, combine
from .regions import level_at

WIDTH = 4  # nodes along each axis
INWARDS = 1.01  # in cells; moved so far, three layers of nodes are inside, even if a fourth is on the wall
NEAR = 0.3  # in cells squared; within the root of this, a node's weight no longer rises
# These keep a fit to few nodes, as in a corner, from curving or sloping wildly. They stand beside weights of
# about one.
RIDGE_OF_SLOPES, RIDGE_OF_CURVATURES = 1e-6, 1e-4
OUTSIDE_WEIGHT = 1e-9  # of a node outside whose cell is partly inside; it counts only if none is inside


def mended_near_walls(
    plain: Array,
    fields: Array,
    when: Shares,
    shares: Sequence[Shares],
    domain: Domain,
    point: Sequence[Array],
) -> Array:
    """Replaces those `plain` readings whose `shares` reach outside. `when` picks the rows of `fields`."""
    point = jnp.broadcast_arrays(*point)  # A fit is made once for each point, however many the times.
    indices, weights = jax.vmap(functools.partial(_fit, domain), out_axes=-1)([x.ravel() for x in point])
    spread = lambda values: values.reshape(1, -1, *[1] * (plain.ndim - point[0].ndim), *point[0].shape)
    nodes = fields[(when.indices[:, None], *map(spread, indices))]
    fitted = (when.weights[:, None] * spread(weights) * nodes).sum((0, 1))

    outside = (~domain.inside).astype(weights.dtype)
    sizes = [part._replace(weights=abs(lax.stop_gradient(part.weights))) for part in shares]
    reaches_out = (
        combine(outside, [part._replace(weights=jnp.ones_like(part.weights)) for part in shares]) > 0
    )
    # On a node inside, the reading is that node's value, but its slope must not come from outside.
    on_node = jnp.where(combine(outside, sizes) < 100 * epsilon(), lax.stop_gradient(plain - fitted), 0)
    return jnp.where(reaches_out, fitted + on_node, plain)


def _fit(domain: Domain, point: list[Array]) -> tuple[list[Array], Array]:
    """Returns the indices of some nodes along each axis, and their weights at one point."""
    lines, ndim = domain.setting.grid.nodes, len(point)
    fixed = lax.stop_gradient(point)
    level = level_at(lax.stop_gradient(domain.region), fixed, domain.setting)
    sizes = [jnp.interp(x, line, np.gradient(line)) for x, line in zip(fixed, lines, strict=True)]
    normal = jnp.stack([n * size for n, size in zip(level.normal, sizes, strict=True)])  # in cells
    length = jnp.linalg.norm(normal) + np.finfo(normal.dtype).tiny
    normal, depth = normal / length, -level.distance / length

    centre = [x - INWARDS * n * size for x, n, size in zip(fixed, normal, sizes, strict=True)]
    ranges = [Shares.at(line, x, WIDTH).indices for line, x in zip(lines, centre, strict=True)]
    indices = [part.ravel() for part in jnp.meshgrid(*ranges, indexing="ij")]
    offsets = jnp.stack([(jnp.asarray(lines[k])[indices[k]] - point[k]) / sizes[k] for k in range(ndim)])

    # A node that lies well beyond the wall is on the far side of a thin gap.
    is_this_side = (normal[:, None] * offsets).sum(0) < depth + 1
    is_inside, is_active = domain.inside[tuple(indices)], domain.fraction[tuple(indices)] > 0
    trust = jnp.where(is_inside & is_this_side, 1, OUTSIDE_WEIGHT * is_active)
    weights = trust / (NEAR + (offsets * offsets).sum(0)) ** 2
    weights /= weights.max()

    products = [offsets[j] * offsets[k] for j, k in itertools.combinations_with_replacement(range(ndim), 2)]
    basis = jnp.stack([jnp.ones_like(weights), *offsets, *products])
    ridge = np.diag([0] + [RIDGE_OF_SLOPES] * ndim + [RIDGE_OF_CURVATURES] * len(products))
    gram = contract(basis * weights[None], basis.T) + ridge.astype(weights.dtype)
    constant = jnp.linalg.solve(gram, np.eye(len(basis), dtype=weights.dtype)[0])
    shares = weights * (constant[:, None] * basis).sum(0)
    return indices, shares / shares.sum()
