"""A tracer pulse in a column. Memory gives the breakthrough curve its long tail."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import jaxfrac as jf

jax.config.update("jax_enable_x64", True)


def main(cells=200):
    grid = jf.Grid(bounds=[(0, jnp.inf)], cells=[cells], scale=1.0)
    inlet = jf.Dirichlet(lambda x, t: jnp.where(t < 2, 1.0, 0.0))
    memories = {
        "classical": jf.Caputo(1.0),
        "fractional, α = 0.6": jf.Caputo(0.6),
        "mobile-immobile": jf.Caputo(1.0) + 0.4 * jf.Caputo(0.6),
    }
    ax, tails = None, {}
    for name, derivative in memories.items():
        problem = jf.Problem(derivative, jf.Transport(diffusivity=1 / 20, velocity=1), boundary=inlet)
        solution = jf.solve(problem, grid, [0, 2, 6], rtol=1e-4, save_at=jnp.linspace(0, 6, 121))
        ax, tails[name] = jf.plot.series(solution, 1.0, ax=ax, label=name), solution.at(1.0, t=6.0)
    ax.legend()
    plt.savefig("pulse.png")
    return tails


if __name__ == "__main__":
    main()
