"""The wait for a result, against the first release run from a second checkout."""

import functools
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile

from . import ROOT, accuracy
from .timing import report

RELEASE = "5d6a51d"


@functools.cache
def checkout():
    folder = tempfile.TemporaryDirectory()
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True, check=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder.name, filter="data")
    return folder


def seconds(released, name, *arguments, repeats=1, **variables):
    root = checkout().name if released else ROOT
    command = [sys.executable, ROOT / "benchmarks" / "programs.py", name, json.dumps(arguments)]
    env = {**os.environ, "PYTHONPATH": os.pathsep.join([str(root), f"{root}/examples"]), **variables}
    run = lambda: subprocess.run(command, env=env, stdout=subprocess.PIPE, check=True).stdout
    return min(json.loads(run().splitlines()[-1]) for _ in range(repeats))


def in_turn(ours, theirs, repeats=3):
    """The best seconds of two programs, each given as the arguments of `seconds`."""
    return map(min, zip(*((seconds(*ours), seconds(*theirs)) for _ in range(repeats)), strict=True))


def compare(what, ours, theirs):
    report(what, f"{theirs / ours:.2f}×", f"{ours:.2f} s against {theirs:.2f} s")


def first_calls():
    path = ROOT.parent / "shared" / "data" / "tritium.csv"
    path = path if path.exists() else ROOT / "examples" / "synthetic_breakthrough.csv"
    ours, theirs = in_turn((False, "fit", str(path), 1e-4), (True, "fit", str(path), None))
    compare(f"fitting {path.name}, whole process", ours, theirs)
    with tempfile.TemporaryDirectory() as folder:
        cache = {"JAX_COMPILATION_CACHE_DIR": folder, "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
        compare(
            "the same with a warm cache", seconds(False, "fit", str(path), 1e-4, repeats=3, **cache), theirs
        )
    for name, gradient in ("the README's simulation", False), ("its gradient", True):
        compare(f"first call of {name}", *in_turn(*((old, "first_call", gradient) for old in (False, True))))
    auto, named = in_turn(*((False, "traced_coefficients", method) for method in ("auto", "kronecker")))
    report(
        'first call with traced coefficients, "auto" over named',
        f"{auto / named:.2f}",
        f"{auto:.1f} s against {named:.1f} s",
    )


def example():
    for cells in 256, 512, 1000:
        compare(
            f"Example 1, 32 steps, {cells}²",
            *in_turn(*((old, "example", cells, 32, 4.0, None) for old in (False, True)), repeats=2),
        )
    (steps, grading), rtol = accuracy.settings_for(3e-5)
    ours, theirs = in_turn(
        (False, "example", 512, 0, 0, rtol), (True, "example", 512, steps, grading, None), 2
    )
    compare(f"512² to 3e-5 in time: rtol {rtol:g}, {steps} steps", ours, theirs)
