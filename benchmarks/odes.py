"""Equations with no grid, coupled fields, and calculus on samples."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import paper

import jaxfrac as jf

from . import peers
from .accuracy import RTOLS, SHOWN
from .timing import measure, report

GOAL = 1e-4
brusselator = lambda x, y, b=3.0: (1 - (b + 1) * x + x * x * y, b * x - x * x * y)
robertson = lambda a, b, c: (-0.04 * a + 1e4 * b * c, 0.04 * a - 1e4 * b * c - 3e7 * b * b, 3e7 * b * b)
# The rate, the orders, the start, its velocity, the horizon, the exact end, and the gradings worth trying.
PROBLEMS = {
    "the Brusselator": (
        brusselator,
        (1.3, 0.8),
        (1.2, 2.8),
        (1.0, None),
        220.0,
        (1.0097684171, 2.1581264031),
        [1],
    ),
    "Robertson": (
        robertson,
        (0.8,) * 3,
        (1.0, 0.0, 0.0),
        None,
        1e4,
        (0.35662755208, 2.1947844084e-6, 0.64337025313),
        [3, 4, 6],
    ),
}


def solve(name, rtol, start, *extra):
    rate, orders, _, velocity, horizon, *_ = PROBLEMS[name]
    derivative = tuple(map(jf.Caputo, orders)) if len(set(orders)) > 1 else jf.Caputo(orders[0])
    solution = jf.solve_ode(
        derivative, lambda y, t: rate(*y, *extra), start, [0, horizon], initial_velocity=velocity, rtol=rtol
    )
    return jnp.stack(solution.us)[:, -1]


def against_pycaputo():
    for name, (rate, orders, start, velocity, horizon, exact, gradings) in PROBLEMS.items():
        error = lambda values, exact=exact: float(
            np.nan_to_num(np.max(abs(values / np.array(exact) - 1)), nan=np.inf)
        )
        runs = [measure(functools.partial(solve, name, rtol), start, repeats=10) for rtol in RTOLS[:7:2]]
        curves = SHOWN[name] = {"jaxfrac": [(run.seconds, error(run.result)) for run in runs]}
        ours = min(seconds for seconds, miss in curves["jaxfrac"] if miss <= GOAL)
        for method, grading in itertools.product(["Trapezoidal", "PECE"], gradings):
            points = []
            for steps in (
                int(25 * 2 ** (k / (1 if horizon < 1e3 else 2))) for k in range(6 * (horizon < 1e3), 30)
            ):
                values, seconds = peers.ode(
                    method, rate, orders, start, velocity, horizon * np.linspace(0, 1, steps + 1) ** grading
                )
                points += [(seconds, error(values))] * (error(values) < 1)
                if error(values) <= GOAL or seconds > 12 or (steps > 3000 and not points):
                    break
            rank = lambda points: (max(points[-1][1], GOAL), points[-1][0])
            if points and rank(points) < rank(curves.get("pycaputo", [(0, np.inf)])):
                curves["pycaputo"], best = points, f"{method}, {steps} steps, grading {grading}"
        seconds, miss = curves["pycaputo"][-1]
        figure = f"{'' if miss <= GOAL else 'over '}{seconds / ours:.0f}×"
        report(
            f"{name} to {GOAL:g}, against pycaputo",
            figure,
            f"{1e3 * ours:.1f} ms against {seconds:.2f} s for {miss:.1e} ({best})",
        )


def batch():
    one = functools.partial(solve, "the Brusselator", 1e-4, (1.2, 2.8))
    single, many = (
        measure(one, 3.0, repeats=10),
        measure(jax.vmap(one), np.linspace(2.8, 3.2, 1000), repeats=1),
    )
    report(
        "1,000 Brusselators under vmap, in single solves",
        f"{many.seconds / single.seconds:.0f}",
        f"{many.seconds:.2f} s against {1e3 * single.seconds:.1f} ms",
    )


def coupled():
    def per_step(cells, paired):
        def run(rate):
            u, v = (
                jf.Problem(jf.Caputo(a), jf.Transport(lambda x, y, t, d=d: d * (1 + x * y)), paper.mode)
                for a, d in ((0.8, 1), (0.5, 0.1))
            )
            exchange = lambda c, *_: {"u": rate * (c["v"] - 2 * c["u"]), "v": rate * (2 * c["u"] - c["v"])}
            solution = jf.solve(
                jf.System({"u": u, "v": v}, exchange) if paired else u,
                jf.Grid([(0, 1)] * 2, [cells] * 2),
                [0, 1],
                rtol=1e-3,
            )
            return solution.stats.steps + solution.stats.rejected, solution.stats.iterations.sum()

        timing = measure(run, 1e6, repeats=2 if cells == 256 else 0)
        return timing.seconds / timing.result[0], timing.result[1] / timing.result[0]

    pairs, alone = {cells: per_step(cells, True) for cells in (64, 256, 512)}, per_step(256, False)
    detail = "iterations a step: " + ", ".join(
        f"{count:.1f} at {cells}²" for cells, (_, count) in pairs.items()
    )
    report("two stiffly coupled fields over one, per step, 256²", f"{pairs[256][0] / alone[0]:.2f}", detail)


def samples():
    def seconds(count):
        ts = np.linspace(0, 1, count)
        return measure(lambda values: jf.caputo_derivative(values, ts, 0.5), np.sin(ts)).seconds

    few, many = seconds(100_000), seconds(1_000_000)
    report("caputo_derivative, 1e6 samples over 1e5", f"{many / few:.1f}", f"{many:.2f} s")
