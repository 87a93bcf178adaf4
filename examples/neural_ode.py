"""A neural fractional ODE that learns its order, together with its right side."""

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxfrac as jf

jax.config.update("jax_enable_x64", True)

TIMES, STARTS = np.linspace(0, 4, 21) ** 2 / 4, jnp.array([-2.0, -1.0, 0.5, 1.0, 2.0])


def paths(alpha, rate):
    """One entry for each start: they do not interact."""
    every = lambda y, t: jax.vmap(rate)(y)
    return jf.solve_ode(jf.Caputo(alpha), every, STARTS, [0, 4], rtol=1e-3, save_at=TIMES).us


def main(steps=300):
    law = lambda y: -jnp.sin(y) - y / 2
    observed = paths(0.6, law) + 0.005 * np.random.default_rng(0).normal(size=(21, 5))  # synthetic
    first = {"alpha": 0.95, "network": eqx.nn.MLP("scalar", "scalar", 12, 1, jnp.tanh, key=jax.random.key(0))}
    model = lambda p: paths(p["alpha"], p["network"])
    result = jf.fit(model, first, observed, bounds={"alpha": (0.1, 1)}, max_steps=steps)

    _, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    left.plot(TIMES, observed, "k.", TIMES, result.predicted)
    left.set(xlabel="t", ylabel="y", title=f"learned α = {result.params['alpha']:.3f}, true 0.6")
    y = jnp.linspace(-2, 2, 50)
    right.plot(y, law(y), "k--", label="true")
    right.plot(y, jax.vmap(result.params["network"])(y), label="learned")
    right.set(xlabel="y", ylabel="rate")
    right.legend()
    plt.savefig("neural_ode.png")
    return result


if __name__ == "__main__":
    main()
