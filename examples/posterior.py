"""Sample the posterior of α with BlackJAX's Hamiltonian Monte Carlo, through `solve`."""

import blackjax
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import jaxfrac as jf

jax.config.update("jax_enable_x64", True)


def main(cells=40, steps=48, draws=1500):
    noise_key, chain_key = jax.random.split(jax.random.key(0))
    times, sigma = jnp.geomspace(0.005, 1, 20), 0.02
    exact = jf.mittag_leffler(-(jnp.pi**2) * times**0.6, 0.6)  # synthetic readings, for α = 0.6
    observed = exact + sigma * jax.random.normal(noise_key, times.shape)

    grid, ts = jf.Grid(bounds=[(0, 1)], cells=[cells]), jf.graded_mesh(1.0, steps, grading=3.5)

    def log_density(logit):
        """A uniform prior on α. Without `throw` a failed solve is NaN, which the sampler rejects."""
        alpha = jax.nn.sigmoid(logit)
        problem = jf.Problem(jf.Caputo(alpha), jf.Elliptic(a=1), initial=lambda x: jnp.sin(jnp.pi * x))
        predicted = jf.solve(problem, grid, ts, throw=False).at(0.5, times)
        return jnp.log(alpha * (1 - alpha)) - jnp.sum(((predicted - observed) / sigma) ** 2) / 2

    sampler = blackjax.hmc(
        log_density, step_size=0.01, inverse_mass_matrix=jnp.ones(1), num_integration_steps=4
    )

    def draw(state, key):
        state, _ = sampler.step(key, state)
        return state, jax.nn.sigmoid(state.position)

    chain = jax.jit(lambda keys: jax.lax.scan(draw, sampler.init(jnp.array(0.2)), keys)[1])
    alphas = chain(jax.random.split(chain_key, draws))[draws // 10 :]
    plt.figure(layout="constrained")
    plt.hist(alphas, bins=30, density=True)
    plt.axvline(0.6, color="black", linestyle="--")
    plt.gca().set(
        xlabel="α", ylabel="posterior density", title=f"α = {alphas.mean():.3f} ± {alphas.std():.3f}"
    )
    plt.savefig("posterior.png")
    return alphas


if __name__ == "__main__":
    main()
