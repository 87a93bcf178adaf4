"""A plume from a leak, carried through a random aquifer."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.ndimage import gaussian_filter

import jaxfrac as jf

jax.config.update("jax_enable_x64", True)


def main(cells=96):
    grid = jf.Grid(bounds=[(0, 2), (0, 1)], cells=[2 * cells, cells])
    noise = gaussian_filter(np.random.default_rng(3).normal(size=grid.shape), cells / 24)
    conductivity = np.exp(1.5 * noise / noise.std())

    # Darcy flow: one implicit step, so long that it reaches the steady head.
    heads = {"x-": jf.Dirichlet(1), "x+": jf.Dirichlet(0), "y": jf.Neumann(0)}
    flow = jf.Problem(jf.Caputo(1.0), jf.Transport(conductivity), boundary=heads)
    head = jf.solve(flow, grid, [0, 1e9], damped_steps=1).us[-1]
    velocity = tuple(-conductivity * slope for slope in np.gradient(head, *grid.nodes))

    problem = jf.Problem(
        jf.Caputo(0.8),
        jf.Transport(2e-3 + 1e-2 * np.hypot(*velocity), velocity, upwind=True),
        source=lambda x, y, t: jnp.exp(-200 * ((x - 0.2) ** 2 + (y - 0.5) ** 2)),
        boundary={"x+": jf.Neumann(0), "y": jf.Flux(0)},
    )
    solution = jf.solve(problem, grid, [0, 4.0], rtol=1e-3)

    _, (left, right) = plt.subplots(1, 2, figsize=(11, 3), layout="constrained")
    jf.plot.field(np.log10(conductivity), grid=grid, ax=left, cmap="cividis").set(title="log₁₀ conductivity")
    jf.plot.field(solution, ax=right, cmap="magma")
    plt.savefig("plume.png")
    return solution


if __name__ == "__main__":
    main()
