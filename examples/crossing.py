"""Sub-diffusion or wave? One fit decides, starting on the wrong side of α = 1."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxfrac as jf

jax.config.update("jax_enable_x64", True)


def main(cells=100):
    # Synthetic readings of a decaying mode, from the exact solution for α = 1.3 and a = 0.5.
    times = np.linspace(0.05, 3, 40)
    exact = jf.mittag_leffler(-0.5 * np.pi**2 * times**1.3, 1.3)
    observed = exact + 0.02 * np.random.default_rng(0).normal(size=times.shape)

    grid = jf.Grid(bounds=[(0, 1)], cells=[cells])

    def model(p):
        # A zero initial velocity lets α lie on either side of 1.
        mode = lambda x: jnp.sin(jnp.pi * x)
        problem = jf.Problem(jf.Caputo(p["alpha"]), jf.Elliptic(p["a"]), initial=mode, initial_velocity=0)
        return jf.solve(problem, grid, [0, 3], rtol=1e-4, save_at=times).at(0.5, times)

    result = jf.fit(model, {"alpha": 0.6, "a": 1.0}, observed, bounds={"alpha": (0.1, 2), "a": (1e-3, None)})
    alpha, error = result.params["alpha"], result.stderr["alpha"]
    verdict = "undecided" if abs(alpha - 1) < 2 * error else "a wave" if alpha > 1 else "sub-diffusion"
    print(result)
    above, below = jf.plot.fit(result, times)
    above.set(title=f"α = {alpha:.3f} ± {error:.3f}: {verdict}", ylabel="u(0.5, t)")
    below.set(xlabel="t")
    plt.savefig("crossing.png")
    return result


if __name__ == "__main__":
    main()
