"""An operator on a domain of any shape, as the same `forcing − stencil(u)` that a box gives.

Every node of the grid has a row, which is the balance of its cell, per unit of the whole cell's
volume. The domain changes only the weights of that balance (Papac, Gibou and Ratsch, 2010):

    share · capacity · D^α u = Σ_faces aperture · flux + Σ_walls exchange + share · (source − sink · u).

No row is divided by its share of a cell, so a sliver is merely a node with little capacity.

`roles` says which nodes are free, `links` gives the fluxes between them, and `walls` the exchanges. A node
that is not free has an identity row, which keeps its unknown at zero.
"""

import dataclasses
import functools
from collections.abc import Mapping, Sequence

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from .._base.arrays import along, cut, epsilon
from .._compiler.division import quotient
from .._compiler.xla import reduce_together
from .assembly import Space, SpatialSystem, at_end
from .bends import bent_by_flow, bent_by_revolution, gain_along_wall
from .boundaries import Condition, Dirichlet, Flux, Neumann, Periodic, Robin, Side, Sides
from .fields import Field
from .geometry import Domain, Geometry, WallGeometry
from .links import Links, Pinning
from .operator import AxisWeights, Operator
from .roles import NOBODY, Roles, assign_roles
from .sampler import ABOVE, BELOW, Checks, Sampler
from .wall_readings import faces_of, read_on_wall, seen_from
from .walls import STIFF_WITHIN, Exchange, Medium, Wall, normal_part, part_conditions, slope_exchange

State = tuple[Array, ...]
Numbered = Sequence[tuple[int, Side | Wall]]  # Each has its position in `conditions`.


class CutSpace(Space):
    """Holds an operator with its sides and walls, on the part of a grid that lies in a domain."""

    geometry: Geometry
    walls: tuple[Wall, ...]
    roles: Roles
    is_isotropic: bool = eqx.field(static=True)

    def __init__(
        self, operator: Operator | None, boundary: Condition | Mapping[str, Condition], geometry: Geometry
    ) -> None:
        grid, names = geometry.domain.setting.grid, geometry.domain.region.names
        boundary, walls = part_conditions(boundary, names if operator else (), grid)
        super().__init__(operator, boundary, grid)
        self.geometry, self.walls = geometry, walls
        diffusivities = () if self.is_still else self.operator.diffusivities
        self.is_isotropic = all(part is diffusivities[0] for part in diffusivities)
        self._refuse_what_has_no_meaning()
        self.roles = self._assign_roles()

    @property
    def conditions(self) -> list[Side | Wall]:
        return [*self.walls, *super().conditions]

    @property
    def dirichlet(self) -> list[Side]:
        """No side is left out of the unknowns, since the domain may cover only a part of it."""
        return []

    @property
    def dirichlet_walls(self) -> tuple[str, ...]:
        return tuple(wall.name for wall in self.walls if wall.kind is Dirichlet)

    @property
    def domain(self) -> Domain:
        """This is the domain with the weights by which this field is integrated."""
        return dataclasses.replace(self.geometry.domain, weights=self.roles.weights)

    @property
    def shares(self) -> Array:
        return Sampler(self.axes).crop(self.roles.shares)

    @property
    def uncut(self) -> Space:
        closed = lambda side: side if side.kind is Periodic else dataclasses.replace(side, kind=Neumann)
        parts = self.operator, tuple(tuple(map(closed, pair)) for pair in self.sides)
        return eqx.tree_at(lambda box: (box.operator, box.sides), Space(None, {}, self.grid), parts)

    def with_conditions(self, sides: Sides) -> Space:
        space = eqx.tree_at(lambda space: space.sides, self, sides)
        return eqx.tree_at(lambda space: space.roles, space, space._assign_roles())

    def system(
        self, time: Array, source: Field | None = None, *, checks: Checks | None = None, state: State = ()
    ) -> SpatialSystem:
        sample = Sampler(self.axes, time, checks, state)
        weights = self._weights(sample)
        links, exchanges = self.balance(sample, weights)
        held_values = self._held_values(sample, jnp.zeros(self.shape), self._holding)
        links = links.without(sample.crop(self.roles.holders) != NOBODY, held_values)

        is_free, local = self.shares > 0, dataclasses.replace(sample, state=self.readable(state))
        own = links.stencil.own + sum(part.own for part in exchanges.values())
        own = jnp.where(is_free, own + self.weighted(self.operator.sink(local)), _identity_rows(weights[0]))
        forcing = jnp.zeros(())
        if source is not None:
            forcing = links.forcing + sum(part.forcing for part in exchanges.values())
            forcing = jnp.where(is_free, forcing + self.weighted(local.nodes(source)), 0)
        return SpatialSystem(
            stencil=dataclasses.replace(links.stencil, own=own),
            forcing=forcing,
            scale=lax.stop_gradient(self.operator.scale(sample)),
            peclet=self._largest_peclet(sample, weights),
        )

    def balance(
        self, sample: Sampler, weights: Sequence[AxisWeights] | None = None
    ) -> tuple[Links, dict[str, Exchange]]:
        """Returns what each cell gains from its neighbours, and from each wall and side by its name."""
        weights, holders = weights or self._weights(sample), sample.crop(self.roles.holders)
        links = Links.through(faces_of(self.roles.apertures, sample), weights, sample)
        exchanges, is_free = {}, self.shares > 0
        for number, part in enumerate(self.conditions):
            if part.kind is Dirichlet:
                exchanges[part.name] = self._held_exchange(sample, part, holders == number, weights)
            elif isinstance(part, Wall):
                exchanges[part.name] = self._wall_exchange(sample, part, weights)
            elif part.kind is not Periodic:
                exchanges[part.name] = self._side_exchange(sample, part, weights[part.axis])
        for wall in self.walls:
            if (pinning := exchanges[wall.name].pinning) is not None:
                if wall.kind is Robin:  # No node is pinned twice.
                    pinning = pinning._replace(is_pinned=pinning.is_pinned & is_free)
                is_free &= ~pinning.is_pinned
                links = links.shortened(pinning, is_free, sample)
        return links, exchanges

    def truncation_error(self, time: Array, field: Field) -> Array | None:
        return None

    def unknowns(self, whole: Array) -> Array:
        return jnp.where(self.shares > 0, super().unknowns(whole), 0)

    def filled(self, u: Array) -> Array:
        return _with_typical(u, *map(Sampler(self.axes).crop, (self.roles.shares, self.roles.is_typical)))

    def readable(self, state: State) -> State:
        return tuple(_with_typical(u, self.roles.shares, self.roles.is_typical) for u in state)

    def whole(self, u: Array, time: Array) -> Array:
        known = [(number, part) for number, part in self._holding if not part.value.nonlinear]
        return super().whole(self._held_values(Sampler(self.axes, time), self.filled(u), known), time)

    def with_waiting(self, whole: Array, time: Array, state: State) -> Array:
        waiting = [(number, part) for number, part in self._holding if part.value.nonlinear]
        sample = Sampler(self.axes, time, state=state)
        if not waiting:
            return whole
        return super().whole(self._held_values(sample, sample.crop(whole), waiting), time)

    def largest_known_value(self, time: Array) -> Array:
        known = [(n, part) for n, part in self._holding if not (part.value.zero or part.value.nonlinear)]
        if not known:
            return jnp.zeros(())
        return abs(self._held_values(Sampler(self.axes, time), jnp.zeros(self.shape), known)).max()

    def crossing_times(self, time: Array, name: str) -> Array:
        sample, part = Sampler(self.axes, time), next(part for part in self.conditions if part.name == name)
        each = [2 / abs(axis.lower + axis.upper) for axis in self._weights(sample)]
        if isinstance(part, Side):
            times, area = each[part.axis], self._on_side(sample, part, self.geometry.apertures)
        else:
            seen = self._seen(sample, part)
            times, area = normal_part(each, seen.normal), seen.area
        return jnp.where(area > 0, times / self.storing(jnp.ones(())), 0)

    @property
    def _holding(self) -> Numbered:
        return [(number, part) for number, part in enumerate(self.conditions) if part.kind is Dirichlet]

    def _assign_roles(self) -> Roles:
        numbered = tuple((number, part.name) for number, part in self._holding)
        robin = (wall for wall in self.walls if not wall.coefficient.zero)
        fixed = {wall.name: wall.coefficient for wall in robin if wall.coefficient.is_fixed(self.grid.ndim)}
        return assign_roles(self.geometry, numbered, fixed)

    def _held_values(self, sample: Sampler, u: Array, holding: Numbered) -> Array:
        """Overwrites the nodes that some of the Dirichlet walls and sides hold."""
        holders = sample.crop(self.roles.holders)
        for number, part in holding:
            u = jnp.where(
                holders == number, 0 if part.value.zero else self._read(sample, part, part.value), u
            )
        return u

    def _held_exchange(
        self, sample: Sampler, part: Side | Wall, is_held: Array, weights: Sequence[AxisWeights]
    ) -> Exchange:
        """A Dirichlet wall or side acts through the links to the nodes that it holds.

        The links along a wall keep their whole width, and so what they bring to the lost share is taken off.
        That needs the values at the feet of the nodes nearby, which only a plain formula gives.
        """
        if isinstance(part, Side):
            return Exchange(is_stiff=is_held)
        seen, target = self._seen_bent(sample, part, weights), self._read(sample, part, part.value)
        is_near = (self.shares > 0) & (seen.area > 0) & (seen.depth < STIFF_WITHIN * seen.size)
        pinning = Pinning(is_held, depth=seen.depth, taken_depth=jnp.zeros(self.shape), target=target)
        exchange = Exchange(is_stiff=is_held | is_near, pinning=pinning)
        if part.value.formula is None or part.value.nonlinear or target.size == 1:
            return exchange
        lost = sample.crop(self.roles.open_fraction * self.roles.lost[part.name])
        gain = gain_along_wall(jnp.broadcast_to(target, self.shape), weights, sample)
        return exchange._replace(forcing=-lost * gain)

    def _side_exchange(self, sample: Sampler, side: Side, weights: AxisWeights) -> Exchange:
        """A side of the grid acts as it does on a box, through the part of it that is in the domain."""
        aperture, true = (self._on_side(sample, side, part.apertures) for part in (self.roles, self.geometry))
        gain, outflow = aperture * weights.gains[side.end], weights.outflow
        own = 0.0 if outflow is None else aperture * (outflow if side.end else weights.own - outflow)
        return Exchange(
            own=own if side.coefficient.zero else own + gain * self._read(sample, side, side.coefficient),
            forcing=0.0 if side.value.zero else gain * self._read(sample, side, side.value),
            true_share=quotient(true, jnp.where(aperture > 0, aperture, 1)),
        )

    def _wall_exchange(self, sample: Sampler, wall: Wall, weights: Sequence[AxisWeights]) -> Exchange:
        seen, value = self._seen_bent(sample, wall, weights), self._read(sample, wall, wall.value)
        if wall.kind is Flux:
            exchange = Exchange(forcing=0.0 if wall.value.zero else seen.area * value)
        else:
            coefficient = None if wall.coefficient.zero else self._read(sample, wall, wall.coefficient)
            operator, reader = self.operator.for_weights(sample)
            drifts = zip(seen.outward, operator.drifts, strict=True)
            flows = [area * self._read(reader, wall, drift) for area, drift in drifts if not drift.zero]
            medium = Medium(
                diffusivity=self._read(reader, wall, operator.diffusivities[0]),
                outflow=(1 if operator.conserves else -1) * functools.reduce(jnp.add, flows)
                if flows
                else None,
                conserves=operator.conserves,
            )
            exchange = slope_exchange(seen, value, coefficient, medium)
        area, true = (sample.crop(part.walls[wall.name].area) for part in (self.roles, self.geometry))
        return exchange._replace(true_share=quotient(true, jnp.where(area > 0, area, 1)))

    def _read(self, sample: Sampler, part: Side | Wall, field: Field) -> Array:
        """Reads a field on a side, or on a wall at the foot of each node."""
        if isinstance(part, Side):
            return sample.side(part.axis, part.end).nodes(field)
        return read_on_wall(
            field, self._seen(sample, part), self.geometry.apertures, sample.crop(self.roles.shares), sample
        )

    def _seen(self, sample: Sampler, wall: Wall) -> WallGeometry:
        return seen_from(sample, self.roles.walls[wall.name], self.operator.for_weights(sample)[0].conserves)

    def _seen_bent(self, sample: Sampler, wall: Wall, weights: Sequence[AxisWeights]) -> WallGeometry:
        seen, (operator, reader) = self._seen(sample, wall), self.operator.for_weights(sample)
        if operator.conserves:  # Only then does it feel that a radius is one.
            seen = bent_by_revolution(seen, sample)
        if all(drift.zero for drift in operator.drifts):
            return seen
        velocity = [(1 if operator.conserves else -1) * reader.nodes(drift) for drift in operator.drifts]
        return bent_by_flow(seen, velocity, weights, sample)

    def _on_side(self, sample: Sampler, side: Side, apertures: Sequence[Array]) -> Array:
        """Returns the aperture of each cell towards a side, which is zero unless the cell is on it."""
        faces = cut(faces_of(apertures, sample)[side.axis], side.axis, ABOVE if side.end else BELOW)
        return jnp.where(at_end(self.shape, side), faces, 0)

    def _largest_peclet(self, sample: Sampler, weights: Sequence[AxisWeights]) -> Array | None:
        operator, reader = self.operator.for_weights(sample)
        numbers = [
            jnp.where(along(axis.is_far(axis.nodes), k, sample.ndim), 0, operator.peclet_numbers(reader, k))
            for k, axis in enumerate(sample.axes)
            if weights[k].peclet is not None
        ]
        if not numbers:
            return None
        largest = jnp.where(self.shares > 0, functools.reduce(jnp.maximum, numbers), 0)
        return reduce_together(lax.max, 0, largest)[0]

    def _refuse_what_has_no_meaning(self) -> None:
        for wall in self.walls:
            if wall.kind is Flux and not self.operator.conserves:
                raise ValueError(
                    f"`boundary` sets a Flux on {wall.name!r}, but an Elliptic operator has no flux. Use "
                    "Transport, or a Neumann or Robin condition."
                )
            if wall.kind in (Neumann, Robin) and not self.is_isotropic:
                raise ValueError(
                    f"The wall {wall.name!r} cannot be {wall.kind.__name__} while each axis has its own "
                    "diffusivity, since the slope along a slanted wall's normal then does not give its flux. "
                    "If they are equal, give one for all axes. "
                    "With Transport, state the flux: Flux(0), or Flux(Nonlinear(lambda u, x, y, t: -k * u))."
                )
        wraps = tuple(k for k, axis in enumerate(self.axes) if axis.periodic)
        if not self.is_still and wraps != self.geometry.domain.setting.periodic:
            raise ValueError(
                "With a `domain`, the fields that move must all be Periodic along the same axes."
            )


def _with_typical(u: Array, shares: Array, is_typical: Array) -> Array:
    """Gives the nodes that are not free a value that the solution takes, at which a formula is finite."""
    return jnp.where(shares > 0, u, lax.stop_gradient(jnp.where(is_typical, u, 0).sum()))


def _identity_rows(weights: AxisWeights) -> Array:
    """Returns a diagonal for the identity rows, which is far smaller than the weights of a link.

    On its coarser levels, multigrid interpolates to nodes inside from some that are outside. A large diagonal
    would pin those at zero, as if the wall were Dirichlet, and a closed disc would take twice the iterations.
    """
    local = lax.stop_gradient(abs(weights.lower) + abs(weights.upper))
    (largest,) = reduce_together(lax.max, 0, local)  # A Nonlinear diffusivity may vanish.
    return epsilon() ** 0.6 * (local + epsilon() * largest)
