"""Refusing a solve that cannot fit in memory, before anything is allocated."""

import contextlib
import math
import os
import pathlib

import jax

from ._alikhanov.history import Blocks
from ._alikhanov.record import Saves
from ._base.arrays import float_type
from ._base.sharding import Partition
from ._model.discrete import Model

WORKING_FIELDS = 20  # the stencil, the Krylov vectors and their temporaries


def require_room(model: Model, blocks: Blocks, saves: Saves, partition: Partition) -> None:
    """Counts what one forward solve needs at least. A batch or a gradient needs more."""
    nodes, components = math.prod(model.space.grid.shape), 1 + model.wave
    rates = len(blocks.exponentials.rates) if blocks.exponentials else 0
    states = blocks.size + saves.kept(blocks.size) + rates
    parts = {
        "saved fields (keep fewer with `save_at`)": len(saves.times) * nodes,
        'history (try history="fast")': components * states * nodes + blocks.size**2,
        "working fields (use fewer cells, or `sharding`)": WORKING_FIELDS * nodes,
    }
    devices = list(partition.mesh.local_devices) if partition.mesh else jax.local_devices()[:1]
    gigabytes = float_type().itemsize / math.prod(partition.pieces) / 1e9
    need, limit = sum(parts.values()) * gigabytes, _memory_of(devices) / 1e9
    if need > limit:
        shares = "; ".join(f"{count * gigabytes:,.1f} GB of {name}" for name, count in parts.items())
        raise MemoryError(
            f"This solve needs {need:,.1f} GB of memory per device, but has {limit:,.1f} GB: {shares}."
        )


def _memory_of(devices: list[jax.Device]) -> float:
    stats = devices[0].memory_stats()
    if stats and "bytes_limit" in stats:
        return stats["bytes_limit"]
    limits = [math.inf]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(OSError, ValueError):
        limits.append(int(pathlib.Path("/sys/fs/cgroup/memory.max").read_text()))  # a container's
    return min(limits) / len(devices)
