"""The cost of long histories and of gradients."""

import jax
import numpy as np
import paper

import jaxfrac as jf
from jaxfrac._alikhanov.history import DIRECT_UP_TO

from .timing import alone, measure, report


def simulate(cells, steps, options, gradient=False, repeats=0):
    grid, ts = jf.Grid([(0, 1)] * 2, [cells] * 2), jf.graded_mesh(1.0, steps, 4.0)
    field = 1 + np.outer(np.sin(3 * grid.nodes[0]), np.cos(2 * grid.nodes[1])) / 2

    def loss(alpha, diffusivity):
        problem = jf.Problem(jf.Caputo(alpha), jf.Transport(diffusivity), paper.mode, source=1)
        return (jf.solve(problem, grid, ts, **options).us ** 2).sum()

    function = jax.value_and_grad(loss, (0, 1)) if gradient else lambda alpha, _: loss(alpha, field)
    return measure(function, 0.5, field, repeats=repeats)


def histories():
    last = {"save_at": [1.0]}
    short, long = (alone(simulate, 64, steps, last, False, 2) for steps in (2_000, 20_000))
    report(
        "64², time of 20,000 steps over 2,000",
        f"{long.seconds / short.seconds:.1f}",
        f"{long.seconds:.1f} s",
    )
    report("64², memory of 20,000 steps over 2,000", f"{long.peak / short.peak:.2f}")
    longest = alone(simulate, 64, 100_000, last)
    report("64², peak memory of 100,000 steps", f"{longest.peak:.2f} GB", f"{longest.seconds:.0f} s")
    for steps in 16, 64, 128, 512, 8000:
        repeats = 5000 // steps  # about two seconds of them, to outlast noise
        direct, fast = (
            simulate(64, steps, {**last, "history": kind}, False, repeats) for kind in ("direct", "fast")
        )
        auto = direct if steps <= DIRECT_UP_TO else fast  # the same compiled program
        miss = abs(fast.result / direct.result - 1)
        detail = f"direct {direct.seconds:.3f} s, fast {fast.seconds:.3f} s; they differ by {miss:.0e}"
        report(
            f'{steps} steps, "auto" over the better history',
            f"{auto.seconds / min(direct.seconds, fast.seconds):.2f}",
            detail,
        )


def gradient_cost():
    """The time of a solve and of a gradient, and the gradient's working memory."""
    forward, both = (simulate(128, 256, {}, gradient, 5) for gradient in (False, True))
    return forward.seconds, both.seconds, both.working


def gradients():
    forward, both, working = alone(gradient_cost)
    report(
        "128², 256 steps, value_and_grad over a solve",
        f"{both / forward:.2f}",
        f"{both:.2f} s against {forward:.2f} s",
    )
    report("its working memory over the trajectory", f"{working / (8 * 257 * 129**2):.2f}")
    run = alone(simulate, 128, 20_000, {"save_at": [1.0], "checkpoint": True}, True)
    report("128², 20,000 steps, checkpointed gradient, peak", f"{run.peak:.2f} GB", f"{run.seconds:.0f} s")
