"""From diffusion to waves: one bump, released at rest, for α from 1.1 to 1.9."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import jaxfrac as jf

jax.config.update("jax_enable_x64", True)


def main(cells=800):
    grid = jf.Grid(bounds=[(-4, 4)], cells=[cells])

    def final(alpha):
        bump = lambda x: jnp.exp(-50 * x**2)
        problem = jf.Problem(jf.Caputo(alpha), jf.Elliptic(a=1), initial=bump, initial_velocity=0)
        return jf.solve(problem, grid, [0, 1], rtol=1e-4).us[-1]

    alphas = jnp.linspace(1.1, 1.9, 5)
    ax, profiles = None, jax.vmap(final)(alphas)
    for alpha, profile in zip(alphas, profiles, strict=True):
        ax = jf.plot.field(profile, grid=grid, ax=ax, label=f"α = {alpha:.1f}")
    ax.set(ylabel="u(x, t = 1)")
    ax.legend()
    plt.savefig("waves.png")
    return profiles


if __name__ == "__main__":
    main()
