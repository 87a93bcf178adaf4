"""Lyu and Vong's two examples. Run alone, it solves the main case of the first and prints its error."""

import argparse
import time

import jax
import jax.numpy as jnp
from jax.numpy import cos, exp, pi, sin
from jax.scipy.special import gamma

import jaxfrac as jf

jax.config.update("jax_enable_x64", True)

PUBLISHED = 8.0038e-04  # table 1: α = 0.5, grading 4, 1000 cells, 32 steps

a = (lambda x, y, t: exp(x + y) * (1 + cos(t)), lambda x, y, t: exp((x + y) * t) * (1 + t**1.5))
b = (lambda x, y, t: sin(x * y * t), lambda x, y, t: cos(x * y * t))
c = lambda x, y, t: (x**2 + y**2) * t
mode = lambda x, y: sin(pi * x) * sin(pi * y)


def operator_on_mode(x, y, t):
    drift = b[0](x, y, t) * cos(pi * x) * sin(pi * y) + b[1](x, y, t) * sin(pi * x) * cos(pi * y)
    return (c(x, y, t) - pi**2 * (a[0](x, y, t) + a[1](x, y, t))) * mode(x, y) + pi * drift


def problem(alpha, wave=False):
    """Example 1, or with `wave` Example 2. The source makes `mode · (1 + t + t^α)` the exact solution."""

    def source(x, y, t):
        rate = gamma(alpha + 1) + (0 if wave else t ** (1 - alpha) / gamma(2 - alpha))
        return rate * mode(x, y) - (1 + t + t**alpha) * operator_on_mode(x, y, t)

    operator = jf.Elliptic(a, b, c, weight=lambda x, y: exp(sin(x + y)))
    return jf.Problem(jf.Caputo(alpha), operator, mode, source, initial_velocity=mode if wave else None)


def error(alpha, ts, cells, wave=False, **options):
    """The paper's E1: the largest H¹ seminorm of the error over the steps."""
    grid = jf.Grid(bounds=[(0, 1), (0, 1)], cells=[cells, cells])
    x, y = grid.nodes

    def squared_seminorm(u, t):
        miss = u - mode(x[:, None], y) * (1 + t + t**alpha)
        return jnp.sum(jnp.diff(miss, axis=0) ** 2) + jnp.sum(jnp.diff(miss, axis=1) ** 2)

    solution = jf.solve(problem(alpha, wave), grid, ts, save_at=[], observe=squared_seminorm, **options)
    return jnp.sqrt(solution.observed.max())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=1000)
    cells = parser.parse_args().cells
    print(f"Example 1: α = 0.5, {cells} × {cells} cells, 32 steps, grading 4")
    start = time.perf_counter()
    print(f"error      {error(0.5, jf.graded_mesh(1.0, 32, 4.0), cells, progress=True):.4e}")
    print(f"published  {PUBLISHED:.4e} (1000 × 1000 cells)")
    print(f"{time.perf_counter() - start:.1f} s, compiling included")
