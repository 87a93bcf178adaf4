"""Speed on the paper's Example 1 and on a column, against SciPy, PyAMG and pycaputo."""

import jax
import jax.numpy as jnp
import numpy as np
import paper

import jaxfrac as jf

from . import peers, reference
from .timing import alone, best_of, measure, report

LOOSE = 1e-4  # a `tolerance` that moves this example's error by about 0.1%
# Cells, steps and grading: the cheapest found, for each library, that reach each error.
PYCAPUTO = {1e-3: ((42, 2, 5.0), (96, 36, 3.0)), 1e-4: ((150, 8, 5.0), (320, 120, 3.25))}
# Bytes per unknown that a step must move: its coefficients and an average history, then each iteration.
STEP_BYTES, ITERATION_BYTES = 8 * (6 + 17 + 3), 8 * (6 + 2)


def timed_example(cells, steps=32, grading=4.0, tolerance=None, repeats=3):
    grid, ts = jf.Grid([(0, 1)] * 2, [cells] * 2), jf.graded_mesh(1.0, steps, grading)
    last = lambda alpha: jf.solve(paper.problem(alpha), grid, ts, save_at=[1.0], tolerance=tolerance).us
    return measure(last, 0.5, repeats=repeats)


def example(cells, steps, grading, tolerance, repeats=3):
    """The result is E1, from a run of its own: as in the baselines, computing it is not timed."""
    timing = timed_example(cells, steps, grading, tolerance, repeats)
    error = paper.error(0.5, jf.graded_mesh(1.0, steps, grading), cells, tolerance=tolerance)
    return timing._replace(result=float(error))


def bandwidth():
    """Bytes per second of `y = x + y / 2` in place, on arrays far larger than the cache."""
    x = jnp.ones(50_000_000)
    sweeps = lambda count: (
        measure(lambda x: jax.lax.fori_loop(0, count, lambda _, y: x + y / 2, x)[0], x).seconds
    )
    return 3 * x.nbytes * 10 / (sweeps(12) - sweeps(2))


def against_scipy():
    for cells in 256, 1000:
        ours = {
            name: alone(example, cells, 32, 4.0, tolerance, 3 if cells > 600 else 10)
            for name, tolerance in (("default", None), ("loose", LOOSE))
        }
        theirs = {method: reference.run(0.5, 4, cells, 32, method)[:2] for method in ("lu", "amg")}
        targets = {"lu": "60", "amg": "30"} if cells == 1000 else dict.fromkeys(theirs, "25")
        for name, run in ours.items():
            for method, (error, seconds) in theirs.items():
                detail = f"{run.seconds:.2f} s against {seconds:.1f} s; E1 {run.result:.4e}, {error:.4e}"
                report(
                    f"{cells}², {name} tolerance, against {method}",
                    f"{seconds / run.seconds:.1f}×",
                    targets[method],
                    detail,
                )
        report(f"{cells}², peak memory", f"{ours['default'].peak:.2f} GB", "2")

    grid, ts = jf.Grid([(0, 1)] * 2, [1000] * 2), jf.graded_mesh(1.0, 32, 4.0)
    iterations = int(jf.solve(paper.problem(0.5), grid, ts, save_at=[]).stats.iterations.sum())
    needed, available = (
        999**2 * (32 * STEP_BYTES + iterations * ITERATION_BYTES) / ours["default"].seconds,
        alone(bandwidth),
    )
    detail = f"{needed / 1e9:.1f} of {available / 1e9:.1f} GB/s in necessary data; {iterations} iterations"
    report("1000², share of memory bandwidth", f"{needed / available:.0%}", detail=detail)


def across_sizes():
    costs = {}
    for cells in 251, 256, 512, 1000, 1009, 2048:
        run = alone(timed_example, cells, 32, 4.0, None, 1 if cells > 600 else 5)
        costs[cells] = run.seconds / 32 / (cells - 1) ** 2
    detail = ", ".join(f"{cells}: {1e9 * cost:.0f} ns" for cells, cost in costs.items())
    report(
        "time per unknown and step, slowest over fastest",
        f"{max(costs.values()) / min(costs.values()):.2f}",
        "2",
        detail,
    )


def against_pycaputo():
    for goal, (theirs, ours) in PYCAPUTO.items():
        error, seconds = min((peers.pycaputo(*theirs) for _ in range(2)), key=lambda run: run[1])
        for name, tolerance in ("default", None), ("loose", LOOSE):
            run = example(*ours, tolerance)
            assert max(error, run.result) <= goal
            detail = f"{run.seconds:.3f} s at {ours} against {seconds:.3f} s at {theirs}"
            detail += f"; E1 {run.result:.2e}, {error:.2e}"
            report(
                f"to error {goal:g}, {name} tolerance, against pycaputo",
                f"{seconds / run.seconds:.1f}×",
                "20",
                detail,
            )


def column():
    ts, grid = jf.graded_mesh(6.0, 256, 3.0, restarts=[2.0]), jf.Grid([(0, 3)], [200])
    ends = {"x-": jf.Dirichlet(lambda x, t: jnp.where(t < 2, 1.0, 0.0)), "x+": jf.Neumann(0)}
    problem = lambda alpha: jf.Problem(jf.Caputo(alpha), jf.Transport(0.05, 1), boundary=ends)
    ours = measure(lambda alpha: jf.solve(problem(alpha), grid, ts).us, 0.6, repeats=100)
    times = np.asarray(ts)
    table, setup = best_of(20, lambda: peers.column_kernels(times, 0.6))
    theirs, seconds = best_of(20, lambda: peers.column(times, table, 0.6, 200))
    detail = (
        f"{1e3 * ours.seconds:.1f} ms against {1e3 * seconds:.1f} ms of stepping "
        f"and {1e3 * setup:.1f} ms of kernels; they differ by {abs(ours.result[:, 1:] - theirs).max():.0e}"
    )
    report("column, against a NumPy loop", f"{(seconds + setup) / ours.seconds:.1f}×", "5", detail)


def readme_example(gradient):
    def centre(alpha):
        problem = jf.Problem(jf.Caputo(alpha), jf.Elliptic(lambda x, y, t: 1 + x * t), paper.mode)
        return jf.solve(problem, jf.Grid([(0, 1)] * 2, [128] * 2), jf.graded_mesh(1.0, 64, 4.0)).at(
            0.5, 0.5, 1.0
        )

    return measure(jax.grad(centre) if gradient else centre, 0.5, repeats=0).compiling


def paper_example(steps):
    return timed_example(64, steps, repeats=0).compiling


def first_calls():
    for name, target, *call in (
        ("the README's simulation", "2", readme_example, False),
        ("its gradient", "5", readme_example, True),
        ("Example 1, 32 steps", "5", paper_example, 32),
        ("Example 1, 20,000 steps", "5", paper_example, 20_000),
    ):
        seconds = [alone(*call) for _ in range(3)]
        report(
            f"compiling {name}", f"{min(seconds):.1f} s", target, f"slowest of three: {max(seconds):.1f} s"
        )
