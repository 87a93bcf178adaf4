"""Speed on the paper's Example 1 and on a column, against SciPy and PyAMG."""

import jax
import jax.numpy as jnp
import numpy as np
import paper

import jaxfrac as jf

from . import peers, reference
from .timing import alone, best_of, measure, report

# Bytes per unknown that a step must move: its coefficients and an average history, then each iteration.
STEP_BYTES, ITERATION_BYTES = 8 * (6 + 17 + 3), 8 * (6 + 2)


def timed_example(cells, repeats):
    grid, ts = jf.Grid([(0, 1)] * 2, [cells] * 2), jf.graded_mesh(1.0, 32, 4.0)
    return measure(
        lambda alpha: jf.solve(paper.problem(alpha), grid, ts, save_at=[1.0]).us, 0.5, repeats=repeats
    )


def example(cells, repeats):
    """The result is E1, from a run of its own: as in the baselines, computing it is not timed."""
    timing = timed_example(cells, repeats)
    return timing._replace(result=float(paper.error(0.5, jf.graded_mesh(1.0, 32, 4.0), cells)))


def bandwidth():
    """Bytes per second of `y = x + y / 2` in place, on arrays far larger than the cache."""
    x = jnp.ones(50_000_000)
    sweeps = lambda count: (
        measure(lambda x: jax.lax.fori_loop(0, count, lambda _, y: x + y / 2, x)[0], x).seconds
    )
    return 3 * x.nbytes * 10 / (sweeps(12) - sweeps(2))


def against_scipy():
    for cells in 256, 1000:
        ours = alone(example, cells, 3 if cells > 600 else 10)
        for method in "lu", "amg":
            error, seconds = reference.run(0.5, 4, cells, 32, method)[:2]
            detail = f"{ours.seconds:.2f} s against {seconds:.1f} s; E1 {ours.result:.4e}, {error:.4e}"
            report(f"{cells}², against {method}", f"{seconds / ours.seconds:.1f}×", detail)
        report(f"{cells}², peak memory", f"{ours.peak:.2f} GB")

    grid, ts = jf.Grid([(0, 1)] * 2, [1000] * 2), jf.graded_mesh(1.0, 32, 4.0)
    iterations = int(jf.solve(paper.problem(0.5), grid, ts, save_at=[]).stats.iterations.sum())
    needed, available = (
        999**2 * (32 * STEP_BYTES + iterations * ITERATION_BYTES) / ours.seconds,
        alone(bandwidth),
    )
    detail = f"{needed / 1e9:.1f} of {available / 1e9:.1f} GB/s in necessary data; {iterations} iterations"
    report("1000², share of memory bandwidth", f"{needed / available:.0%}", detail=detail)


def across_sizes():
    costs = {}
    for cells in 251, 256, 512, 1000, 1009, 2048:
        run = alone(timed_example, cells, 1 if cells > 600 else 5)
        costs[cells] = run.seconds / 32 / (cells - 1) ** 2
    detail = ", ".join(f"{cells}: {1e9 * cost:.0f} ns" for cells, cost in costs.items())
    report(
        "time per unknown and step, slowest over fastest",
        f"{max(costs.values()) / min(costs.values()):.2f}",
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
    report("column, against a NumPy loop", f"{(seconds + setup) / ours.seconds:.1f}×", detail)
