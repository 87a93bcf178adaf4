"""What is timed in a fresh process, on this checkout or on the first release. Prints its seconds as JSON."""

import json
import sys
import time

STARTED = time.perf_counter()

import jax  # noqa: E402
import jax.numpy as jnp  # noqa: E402
import numpy as np  # noqa: E402
import paper  # noqa: E402

import jaxfrac as jf  # noqa: E402


def timed(function, *arguments):
    start = time.perf_counter()
    jax.block_until_ready(function(*arguments))
    return time.perf_counter() - start


def fit(path, rtol):
    """The whole process, imports included. The first release has its own mesh and a cut-off column."""
    times, readings = jf.read_columns(path).values()
    inlet = jf.Dirichlet(lambda x, t: jnp.where(t < 3.102, 1.0, 0.0))
    grid, ends = jf.Grid([(0, 2)], [400]), {"x-": inlet, "x+": jf.Neumann(0)}
    ts = [0, 3.102, times.max()] if rtol else jf.graded_mesh(times.max(), 400, 2.0, restarts=[3.102])
    options = {"rtol": rtol, "save_at": times} if rtol else {}

    def model(p):
        problem = jf.Problem(p["R"] * jf.Caputo(p["alpha"]), jf.Transport(1 / p["P"], 1), boundary=ends)
        return jf.solve(problem, grid, ts, **options).at(1.0, times)

    bounds = {"P": (1, 400), "R": (0.1, 10), "alpha": (0.05, 1)}
    assert jf.fit(model, {"P": 20, "R": 1, "alpha": 0.8}, readings, bounds=bounds, progress=False).converged
    return time.perf_counter() - STARTED


def first_call(gradient):
    def centre(alpha):
        problem = jf.Problem(jf.Caputo(alpha), jf.Elliptic(lambda x, y, t: 1 + x * t), paper.mode)
        grid, ts = jf.Grid([(0, 1)] * 2, [128] * 2), jf.graded_mesh(1.0, 64, 4.0)
        return jf.solve(problem, grid, ts).at(0.5, 0.5, 1.0)

    return timed(jax.jit(jax.value_and_grad(centre) if gradient else centre), 0.5)


def traced_coefficients(preconditioner):
    grid, ts = jf.Grid([(0, 1)] * 2, [128] * 2), jf.graded_mesh(1.0, 64, 4.0)
    problem = lambda field: jf.Problem(jf.Caputo(0.5), jf.Transport(field), paper.mode)
    run = lambda field: jf.solve(problem(field), grid, ts, save_at=[1.0], preconditioner=preconditioner).us
    return timed(jax.jit(run), 1 + np.outer(*grid.nodes))


def example(cells, steps, grading, rtol):
    grid = jf.Grid([(0, 1)] * 2, [cells] * 2)
    ts, options = ([0, 1], {"rtol": rtol}) if rtol else (jf.graded_mesh(1.0, steps, grading), {})
    run = jax.jit(lambda alpha: jf.solve(paper.problem(alpha), grid, ts, save_at=[1.0], **options).us)
    run = run.lower(0.5).compile()
    return min(timed(run, 0.5) for _ in range(6 if cells < 300 else 2))


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*json.loads(sys.argv[2]))))
