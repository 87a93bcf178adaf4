"""Recover α and a diffusivity field together, from synthetic sensors with 1% noise."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxfrac as jf

jax.config.update("jax_enable_x64", True)

ALPHA = 0.7
SENSORS = np.linspace(0.06, 0.94, 12)  # along each axis
TIMES = np.geomspace(0.005, 1, 8)


def diffusivity(x, y, t=0):
    bump = lambda cx, cy: jnp.exp(-((x - cx) ** 2 + (y - cy) ** 2) / 0.05)
    return 0.2 * jnp.exp(bump(0.33, 0.62) - 0.8 * bump(0.7, 0.33))


def readings(alpha, field, grid, steps):
    problem = jf.Problem(jf.Caputo(alpha), jf.Transport(field), source=1.0)
    solution = jf.solve(problem, grid, jf.graded_mesh(1.0, steps, grading=3.0), preconditioner="kronecker")
    return solution.at(SENSORS[:, None, None], SENSORS[:, None], TIMES)


def main(cells=40, steps=32):
    clean = readings(ALPHA, diffusivity, jf.Grid([(0, 1), (0, 1)], [3 * cells] * 2), 3 * steps)
    sigma = 0.01 * clean
    observed = clean + sigma * np.random.default_rng(0).normal(size=clean.shape)

    grid = jf.Grid([(0, 1), (0, 1)], [cells, cells])
    model = lambda p: readings(p["alpha"], jnp.exp(p["log_d"]), grid, steps)
    params = {"alpha": 0.5, "log_d": np.full(grid.shape, np.log(0.3))}
    # Morozov's principle: weaken the penalty until the misfit is no larger than the noise explains.
    for weight in jnp.array([100.0, 30.0, 10.0, 3.0, 1.0]):
        penalty = lambda p, weight=weight: weight * jf.smoothness(p["log_d"], grid)
        bounds = {"alpha": (0.1, 1)}
        result = jf.fit(model, params, observed, sigma=sigma, bounds=bounds, penalty=penalty, tolerance=1e-3)
        params, misfit = result.params, np.mean(((result.predicted - observed) / sigma) ** 2)
        print(f"weight {weight:g}: χ² per reading {misfit:.2f}")
        if misfit < 1 + 2 * np.sqrt(2 / observed.size):
            break

    truth, found = diffusivity(grid.nodes[0][:, None], grid.nodes[1]), jnp.exp(params["log_d"])
    error = jnp.sqrt(grid.integrate((found - truth) ** 2) / grid.integrate(truth**2))
    print(f"{result}\nα = {params['alpha']:.4f}, truly {ALPHA}; the field is off by {error:.1%} in L²")
    _, axes = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
    for ax, values, title in zip(
        axes, (truth, found), ("true diffusivity, and sensors", "recovered"), strict=True
    ):
        jf.plot.field(values, grid=grid, ax=ax, vmin=truth.min(), vmax=truth.max()).set(title=title)
    axes[0].plot(*np.meshgrid(SENSORS, SENSORS), "w.", markersize=3)
    plt.savefig("recover_field.png")
    return params["alpha"], error, found.size


if __name__ == "__main__":
    main()
