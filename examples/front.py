"""A Fisher-KPP reaction front, classical and with memory."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import jaxfrac as jf

jax.config.update("jax_enable_x64", True)


def main(cells=400):
    grid = jf.Grid(bounds=[(0, 50)], cells=[cells])
    _, axes = plt.subplots(2, sharex=True, layout="constrained")
    for alpha, ax in zip((1.0, 0.6), axes, strict=True):
        problem = jf.Problem(
            jf.Caputo(alpha),
            jf.Transport(diffusivity=1),
            initial=lambda x: jnp.exp(-(x**2)),
            boundary=jf.Flux(0),
            reaction=lambda u, x, t: u * (1 - u),
        )
        solution = jf.solve(problem, grid, [0, 16], rtol=1e-4, save_at=[4.0, 8.0, 12.0, 16.0])
        for t in solution.ts:
            jf.plot.field(solution, t, ax=ax).set(title=f"α = {alpha}")
    axes[0].legend()
    plt.savefig("front.png")
    return solution


if __name__ == "__main__":
    main()
