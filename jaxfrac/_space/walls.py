"""The condition on a wall, and what passes through a wall that is not Dirichlet into each cell that it cuts.

A node lies at the `depth` d below the wall. Taking u to be linear along the normal, a Robin condition gives

    slope = ∂u/∂n = (value − coefficient · u) / (1 + coefficient · d),

and a Neumann condition has no coefficient. With the speed `v · n` out of the domain, the cell then gains

    area · (diffusivity · slope − speed · (u + d · slope)),     or, for a Flux,     area · value.

The denominator is Bochkov and Gibou's (2019). Values hardly show it, but without it a derivative in the
wall's position is far off. It vanishes at the depth `−1 / coefficient`, where u is `value / coefficient`. A
node at that depth or beyond is pinned there, as `links` explains, so that any coefficient will do.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._compiler.division import quotient
from .axis import NAMES
from .boundaries import Condition, Dirichlet, Periodic
from .fields import Field
from .geometry import WallGeometry
from .grid import Grid
from .links import PINNED_WITHIN, Pinning
from .regions import dot

# In cells. Nearer than this, the flux by the formula above would magnify the error of the solution.
STIFF_WITHIN = 0.25


class Wall(eqx.Module):
    """Holds the condition on the wall of one name. A part that its kind does not have is zero."""

    name: str = eqx.field(static=True)
    kind: type[Condition] = eqx.field(static=True)
    value: Field
    coefficient: Field


def part_conditions(
    boundary: Condition | Mapping[str, Condition], names: Sequence[str], grid: Grid
) -> tuple[Condition | Mapping[str, Condition], tuple[Wall, ...]]:
    """Returns the conditions that are meant for the sides of the grid, and those of the walls."""
    given = dict(boundary) if isinstance(boundary, Mapping) else dict.fromkeys(names, boundary)
    sides = [axis + end for axis in NAMES[: grid.ndim] for end in ("-", "+", "")]
    for key in given:
        if key not in (*names, *sides):
            raise ValueError(
                f"`boundary` names {key!r}, but the walls of the `domain` are {list(names)}, and the sides "
                f"of the grid are {sides}. A shape takes its name as in Shape.ball(centre, radius, name=...)."
            )

    def wall(name: str) -> Wall:
        condition = given.get(name, Dirichlet())
        if isinstance(condition, Periodic):
            raise ValueError(
                f"The wall {name!r} cannot be Periodic. Name the axes that are, as in "
                f'{{"x": Periodic(), "{name}": Flux(0)}}.'
            )
        field = lambda part: Field(getattr(condition, part, 0.0), f'boundary["{name}"].{part}', grid)
        return Wall(name=name, kind=type(condition), value=field("value"), coefficient=field("coefficient"))

    if isinstance(boundary, Mapping):
        boundary = {key: condition for key, condition in given.items() if key in sides}
    return boundary, tuple(map(wall, names))


class Exchange(NamedTuple):
    """Through one wall or side, each cell gains `forcing − own · u`, per unit of its whole volume.

    Attributes:
        is_stiff: Where that formula must not be used to report the flux.
        true_share: The share of the gain that passes through this wall or side itself. A cell that a
            Dirichlet wall also bounds is given more of its area than it has.
    """

    own: Array | float = 0.0
    forcing: Array | float = 0.0
    is_stiff: Array | None = None
    true_share: Array | float = 1.0
    pinning: Pinning | None = None


class Medium(NamedTuple):
    """Holds the operator's coefficients on a wall."""

    diffusivity: Array  # along the normal
    outflow: Array | None  # `area · speed`, if there is a flow
    conserves: bool  # If not, the flow acts only on differences, and carries no `speed · u` away.


def slope_exchange(seen: WallGeometry, value: Array, coefficient: Array | None, medium: Medium) -> Exchange:
    """Returns the exchange through a Robin or Neumann wall, given its data at the foot of each node."""
    is_cut, denominator, exchange = seen.area > 0, jnp.ones(()), Exchange()
    depth = jnp.where(is_cut, seen.depth, 0)
    if coefficient is not None:
        pinning = robin_pinning(seen, value, coefficient)
        depth = jnp.where(pinning.is_pinned, pinning.taken_depth, depth)
        denominator = jnp.maximum(1 + coefficient * depth, abs(coefficient) * seen.size * PINNED_WITHIN / 2)
        is_stiff = is_cut & (denominator < STIFF_WITHIN * coefficient * seen.size)
        exchange = Exchange(is_stiff=is_stiff, pinning=pinning)

    conductance = seen.area * medium.diffusivity
    if medium.outflow is not None:  # Beyond a cell Péclet number of 2 this would turn negative.
        conductance = jnp.maximum(conductance - medium.outflow * depth, 0)
    conductance = quotient(conductance, denominator)
    carried = medium.outflow if medium.outflow is not None and medium.conserves else 0.0
    own = carried if coefficient is None else carried + conductance * coefficient
    return exchange._replace(own=own, forcing=conductance * value)


def robin_pinning(seen: WallGeometry, value: Array, coefficient: Array) -> Pinning:
    """The target lies `1 / coefficient` outside the wall, and so can be reached only within a cell."""
    is_strong = coefficient * seen.size > 0.5
    length = quotient(jnp.ones(()), jnp.where(is_strong, coefficient, 1))
    taken_depth = PINNED_WITHIN * seen.size - length
    return Pinning(
        is_pinned=(seen.area > 0) & is_strong & (seen.depth < taken_depth),
        depth=seen.depth,
        taken_depth=taken_depth,
        target=value * length,
        has_target=is_strong,
    )


def normal_part(per_axis: Sequence[Array], normal: Sequence[Array]) -> Array:
    """Returns `n · D n` for a diagonal D. Where a node has no normal, it returns the first entry."""
    first = per_axis[0]
    return first + dot([part - first for part in per_axis], [n * n for n in normal])
