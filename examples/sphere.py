"""Release of a drug from a spherical pellet into a perfect sink."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxfrac as jf

jax.config.update("jax_enable_x64", True)


def main(cells=100):
    grid = jf.Grid(bounds=[(0, 200e-6)], cells=[cells], geometry="spherical")  # metres
    times = 864.0 * np.arange(33) ** 2  # seconds
    _, (inside, total) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    for alpha in 1.0, 0.8, 0.6:
        diffusivity = 2e-14 * 86400 ** (1 - alpha)  # m²/s^α, chosen to match after one day
        problem = jf.Problem(jf.Caputo(alpha), jf.Transport(diffusivity), initial=1.0)
        solution = jf.solve(problem, grid, [0, times[-1]], rtol=1e-4, save_at=times)
        released = 1 - solution.integral() / solution.integral()[0]
        jf.plot.field(solution, t=86400.0, ax=inside)
        total.plot(solution.ts / 86400, released, label=f"α = {alpha}")
    inside.set(title="after one day", xlabel="radius (m)", ylabel="concentration", xticks=[0, 1e-4, 2e-4])
    total.set(xlabel="days", ylabel="fraction released")
    total.legend()
    plt.savefig("sphere.png")
    return released


if __name__ == "__main__":
    main()
