"""What is kept of the march: fields at the times asked for, and the user's observations."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._arrays import as_real, is_traced, within
from ._checks import Check, require
from ._time.history import Blocks


class Saves(eqx.Module):
    """The times to keep. `most` bounds how many of them fall into one block."""

    times: Any
    most: int = eqx.field(static=True)
    every_step: bool = eqx.field(static=True)

    def __init__(self, save_at: Any, ts: Any, blocks: Blocks) -> None:
        times = ts if save_at is None else as_real(save_at, "save_at")
        if times.ndim > 1:
            raise ValueError(f"`save_at` must be a list of times, not an array of shape {times.shape}.")
        self.times = times.reshape(-1)
        known = not is_traced((times, ts))
        self.every_step = save_at is None or (known and np.array_equal(times, ts))
        if self.every_step:
            self.most = blocks.size + 1
        elif known:
            require(self.check(ts))
            self.most = int(np.bincount(_steps(self.times, ts, np) // blocks.size, minlength=1).max())
        else:
            self.most = len(self.times)

    def check(self, ts: Any) -> Check:
        message = "`save_at` holds {value}, which is outside the mesh `ts`. Drop it, or extend the mesh."
        return Check.each(within(self.times, ts[0], ts[-1]), message, self.times)

    def schedule(self, ts: Array, blocks: Blocks) -> "Schedule":
        if self.every_step:
            steps, fractions = jnp.maximum(jnp.arange(len(ts)) - 1, 0), None
        else:
            steps = _steps(self.times, ts, jnp)
            fractions = (self.times - ts[steps]) / (ts[steps + 1] - ts[steps])
        order = jnp.arange(len(steps)) if self.every_step else jnp.argsort(steps)
        starts = jnp.searchsorted(steps[order], blocks.size * jnp.arange(blocks.count + 1))
        return Schedule(self.times, steps, fractions, order, starts, self.most)


class Schedule(eqx.Module):
    times: Array
    steps: Array  # the step that holds each time, from 0
    fractions: Array | None  # how far into that step it is
    order: Array  # the saves, by step
    starts: Array  # where in that order each block begins
    most: int = eqx.field(static=True)

    def due(self, block: Array, states: Array) -> tuple[Array, Array, Array]:
        """The slots, times and states to save, given the states at all the times of a block.

        Spare entries get a slot past the end, which a write drops.
        """
        places = self.starts[block] + jnp.arange(self.most)
        slots = self.order[jnp.minimum(places, len(self.order) - 1)]
        rows = jnp.clip(self.steps[slots] - block * (len(states) - 1), 0, len(states) - 2)
        if self.fractions is None:
            saved = states[rows + (slots > 0)]
        else:
            mix = lambda row, fraction: (1 - fraction) * states[row] + fraction * states[row + 1]
            saved = jax.vmap(mix)(rows, self.fractions[slots])
        return jnp.where(places < self.starts[block + 1], slots, len(self.order)), self.times[slots], saved


def _steps(times: Any, ts: Any, xp: Any) -> Any:
    return xp.clip(xp.searchsorted(ts, times, side="left") - 1, 0, len(ts) - 2)
