"""Recover an order that varies in space, α(x), from a row of sensors."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxfrac as jf

jax.config.update("jax_enable_x64", True)

SENSORS, TIMES = np.linspace(0.05, 0.95, 10), np.geomspace(0.01, 10, 12)
true_order = lambda x, t: 0.8 - 0.4 * jnp.exp(-30 * (x - 0.6) ** 2)


def readings(alpha, grid):
    problem = jf.Problem(jf.Caputo(alpha), jf.Transport(0.01), source=1.0)
    return jf.solve(problem, grid, [0, 10], rtol=1e-3, save_at=TIMES).at(SENSORS, TIMES[:, None])


def main(cells=60, steps=150):
    exact = readings(true_order, jf.Grid([(0, 1)], [3 * cells]))  # synthetic, from a finer grid
    observed = exact * np.exp(0.01 * np.random.default_rng(0).normal(size=exact.shape))

    grid = jf.Grid([(0, 1)], [cells])
    options = {"bounds": (0.1, 1), "sigma": 0.01, "residuals": "log", "max_steps": steps}
    penalty = lambda alpha: 30 * jf.smoothness(alpha, grid)
    result = jf.fit(
        lambda alpha: readings(alpha, grid), np.full(grid.shape, 0.6), observed, penalty=penalty, **options
    )

    truth = true_order(grid.nodes[0], 0)
    ax = jf.plot.field(truth, grid=grid, color="black", linestyle="--", label="true")
    jf.plot.field(result.params, grid=grid, ax=ax, label="recovered").set(ylabel="α")
    ax.legend()
    plt.savefig("variable_order.png")
    return float(abs(result.params - truth).mean())


if __name__ == "__main__":
    main()
