"""Benchmarks. Run `python -m benchmarks` from the root of the repository."""

import pathlib
import sys

import jax

ROOT = pathlib.Path(__file__).parents[1]
sys.path.insert(0, str(ROOT / "examples"))
jax.config.update("jax_enable_x64", True)
