"""Water entering dry soil. The diffusivity vanishes ahead of the front, and memory slows its advance."""

import jax
import matplotlib.pyplot as plt

import jaxfrac as jf

jax.config.update("jax_enable_x64", True)


def main(cells=200):
    grid = jf.Grid(bounds=[(0, 2)], cells=[cells])  # x is the depth, and u the saturation
    suction, gravity = jf.Nonlinear(lambda u, x, t: 0.1 * u**2), jf.Nonlinear(lambda u, x, t: 0.1 * u**2)
    _, axes = plt.subplots(2, sharex=True, layout="constrained")
    for alpha, ax in zip((1.0, 0.7), axes, strict=True):
        problem = jf.Problem(
            jf.Caputo(alpha), jf.Transport(suction, gravity), boundary={"x-": jf.Dirichlet(1)}
        )
        solution = jf.solve(problem, grid, [0, 9], rtol=1e-3, save_at=[1, 4, 9])
        for t in solution.ts:
            jf.plot.field(solution, t, ax=ax).set(title=f"α = {alpha}", xlabel="depth", ylabel="saturation")
    axes[0].legend()
    plt.savefig("wetting.png")
    return solution


if __name__ == "__main__":
    main()
