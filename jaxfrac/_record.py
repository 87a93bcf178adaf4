"""What is kept of the march: fields at the times asked for, and the user's observations."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ._arrays import along, as_real, is_traced, put, take, within
from ._checks import Check, require
from ._sharding import Partition
from ._time.history import OVERLAP, Blocks
from ._tracing import Traced


class Saves(eqx.Module):
    """The times to keep. `most` bounds how many fall into one block, unless they are `every_step`."""

    times: Any
    steps: Any  # the step that holds each time, from 0
    order: Any  # of the times, by step
    most: int = eqx.field(static=True)
    every_step: bool = eqx.field(static=True)

    def __init__(self, save_at: Any, ts: Any, blocks: Blocks) -> None:
        times = ts if save_at is None else as_real(save_at, "save_at")
        if times.ndim > 1:
            raise ValueError(f"`save_at` must be a list of times, not an array of shape {times.shape}.")
        self.times = times.reshape(-1)
        known = not is_traced((times, ts))
        self.every_step = save_at is None or (known and np.array_equal(times, ts))
        self.steps = self.order = None
        self.most = 0
        if not self.every_step:
            require(self.check(ts))
            xp: Any = np if known else jnp
            self.steps = xp.clip(xp.searchsorted(xp.asarray(ts), self.times) - 1, 0, len(ts) - 2)
            self.order = xp.argsort(self.steps)
            self.most = (
                int(np.bincount(self.steps // blocks.size, minlength=1).max()) if known else len(self.times)
            )

    def check(self, ts: Any) -> Check:
        message = "`save_at` holds {value}, which is outside the mesh `ts`. Drop it, or extend the mesh."
        return Check.each(within(self.times, ts[0], ts[-1]), message, self.times)


@dataclasses.dataclass(frozen=True)
class Recorder:
    saves: Saves
    ts: Array
    blocks: Blocks
    initial: Array
    on_grid: Callable[[Array, Array], Array]  # from a state and its time to the field on the whole grid
    observe: Traced | None
    partition: Partition

    def start(self) -> Array:
        """The store of fields, with the initial state as given wherever the first time is asked for."""
        first = np.arange(len(self.ts)) == 0 if self.saves.every_step else self.saves.times <= self.ts[0]
        initial = self.partition.padded(self.initial)
        return self.partition.place(jnp.where(along(first, 0, initial.ndim + 1), initial, 0))

    def record(
        self, block: Array, state: Array, increments: Array, fields: Array
    ) -> tuple[Array, Array, Any]:
        """The state after a block, `fields` with the block's saves added, and its observations.

        The states are summed again in order, which rounds as the march did and costs less than keeping them.
        """
        size, every_step, padded = self.blocks.size, self.saves.every_step, self.partition.padded
        indices, starts, ranks = jnp.arange(-OVERLAP, size), None, None
        if self.saves.most:
            # The state at the start of a step is kept if the step holds a saved time, and else overwritten.
            slots, due = self._due(block)
            steps = self.saves.steps[slots]
            holds = (due & (steps == block * size + indices[:, None])).any(1)
            ranks = jnp.cumsum(holds) - holds
            starts = jnp.zeros((min(self.saves.most, size) + 1, *state.shape), state.dtype)

        def add(carry: tuple[Any, ...], row: tuple[Any, ...]) -> tuple[tuple[Any, ...], Any]:
            (before, fields, starts), (index, increment, rank) = carry, row
            state = self.partition.place(jnp.where(index < 0, before, before + increment))
            number = block * size + jnp.maximum(index, 0) + 1
            time = take(self.ts, number)
            if every_step:
                slot = jnp.where(index < 0, len(self.ts), number)
                fields = self.partition.place(
                    fields.at[slot].add(padded(self.on_grid(state, time)), mode="drop")
                )
            if starts is not None:
                starts = self.partition.place(put(starts, rank, before))
            return (state, fields, starts), self.observe and self.observe(self.on_grid(state, time), time)

        # Passing over the overlap is cheaper than slicing it off.
        rows = indices, increments, ranks
        (state, fields, starts), observed = lax.scan(add, (state, fields, starts), rows)
        if starts is not None and ranks is not None:

            def at(step: Array, time: Array) -> Array:
                row, (begin, end) = step - block * size + OVERLAP, lax.dynamic_slice_in_dim(self.ts, step, 2)
                change = (time - begin) / (end - begin) * take(increments, row)
                return self.on_grid(take(starts, take(ranks, row)) + change, time)

            values = jax.vmap(at)(steps, jnp.where(due, self.saves.times[slots], self.ts[steps + 1]))
            slots = jnp.where(due, slots, len(fields))
            fields = self.partition.place(fields.at[slots].add(padded(values), mode="drop"))
        return state, fields, jax.tree.map(lambda rows: rows[OVERLAP:], observed)

    def _due(self, block: Array) -> tuple[Array, Array]:
        """The slots of `most` saved times, and which of them fall into the block."""
        times, steps, first = self.saves.times, self.saves.steps, block * self.blocks.size
        places = jnp.sum(steps < first) + jnp.arange(self.saves.most)
        slots = self.saves.order[jnp.minimum(places, len(times) - 1)]
        due = (places < len(times)) & (steps[slots] < first + self.blocks.size) & (times[slots] > self.ts[0])
        return slots, due
