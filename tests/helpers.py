import contextlib
import os
import pathlib
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfrac as jf

ROOT = pathlib.Path(__file__).parents[1]


def slow(*values):
    """A case that only `pytest -m slow` runs."""
    return pytest.param(*values, marks=pytest.mark.slow)


def unit_grid(*cells):
    return jf.Grid([(0, 1)] * len(cells), cells)


def mode(*point):
    return jnp.prod(jnp.sin(jnp.pi * jnp.stack(point)))


def order(coarse, fine):
    return float(np.log2(np.max(np.abs(coarse)) / np.max(np.abs(fine))))


def differences(function, point, step=1e-4):
    """The gradient, by central differences."""
    function, point = jax.jit(function), np.asarray(point, float)
    moves = step * np.eye(point.size).reshape(-1, *point.shape)
    return np.reshape([function(point + move) - function(point - move) for move in moves], point.shape) / (
        2 * step
    )


@contextlib.contextmanager
def fails(match):
    """Our message, whether raised directly or wrapped by JAX."""
    with pytest.raises((ValueError, RuntimeError), match=match):
        yield jax.block_until_ready


def start_python(*arguments, **variables):
    path = os.pathsep.join([str(ROOT), str(ROOT / "examples")])
    environment = {**os.environ, "PYTHONPATH": path, "PYTHONUTF8": "1", **variables}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "encoding": "utf-8"}
    return subprocess.Popen([sys.executable, *map(str, arguments)], cwd=ROOT, env=environment, **pipes)


def output_of(process):
    try:
        out, errors = process.communicate(timeout=600)
    finally:
        process.kill()
    assert process.returncode == 0, errors[-3000:]
    return out
