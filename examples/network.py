"""Learn an unknown reaction term as a neural network, with `solve` as a layer."""

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import optax

import jaxfrac as jf

jax.config.update("jax_enable_x64", True)

TIMES, SENSORS = jnp.array([0.25, 0.5, 1.0]), jnp.linspace(0, 1, 9)


def true_rate(u):
    return 3 * u * (1 - u) * (u - 0.3)


def readings(rate, level, cells, steps):
    problem = jf.Problem(
        jf.Caputo(0.8),
        jf.Transport(0.02),
        initial=lambda x: level * (0.6 + 0.4 * jnp.cos(jnp.pi * x)),
        boundary=jf.Flux(0),
        reaction=lambda u, x, t: rate(u),
    )
    solution = jf.solve(problem, jf.Grid([(0, 1)], [cells]), jf.graded_mesh(1.0, steps, grading=2.5))
    return solution.at(SENSORS[:, None], TIMES)


def main(cells=32, steps=16, epochs=600):
    levels = jnp.linspace(0.2, 1, 4)  # a batch of synthetic experiments, run on a finer grid
    observed = jax.vmap(lambda level: readings(true_rate, level, 4 * cells, 4 * steps))(levels)

    def loss(network):
        rate = lambda u: network(4 * u - 2) / 4
        return jnp.mean((jax.vmap(lambda level: readings(rate, level, cells, steps))(levels) - observed) ** 2)

    network = eqx.nn.MLP(
        "scalar", "scalar", width_size=16, depth=1, activation=jnp.tanh, key=jax.random.key(0)
    )
    optimizer = optax.adam(optax.cosine_decay_schedule(0.05, epochs))
    state = optimizer.init(eqx.filter(network, eqx.is_array))

    @eqx.filter_jit
    def train(network, state):
        value, gradient = eqx.filter_value_and_grad(loss)(network)
        updates, state = optimizer.update(gradient, state)
        return eqx.apply_updates(network, updates), state, value

    losses = []
    for _ in range(epochs):
        network, state, value = train(network, state)
        losses.append(float(value))

    u = jnp.linspace(0, 1, 101)
    _, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    left.semilogy(losses)
    left.set(xlabel="epoch", ylabel="mean squared error")
    right.plot(u, true_rate(u), "k--", label="true")
    right.plot(u, jax.vmap(network)(4 * u - 2) / 4, label="learnt")
    right.set(xlabel="u", ylabel="reaction")
    right.legend()
    plt.savefig("network.png")
    return losses


if __name__ == "__main__":
    main()
