"""Turing spots from two subdiffusing species, with Schnakenberg's kinetics."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxfrac as jf

jax.config.update("jax_enable_x64", True)


def kinetics(c, x, y, t):
    made = c["activator"] ** 2 * c["substrate"]
    return {"activator": 0.1 - c["activator"] + made, "substrate": 0.9 - made}


def main(cells=96, size=60.0):
    grid = jf.Grid(bounds=[(0, size)] * 2, cells=[cells] * 2)
    noise = 0.02 * np.random.default_rng(0).normal(size=grid.shape)
    species = lambda diffusivity, initial: jf.Problem(
        jf.Caputo(0.9), jf.Transport(diffusivity), initial, boundary=jf.Periodic()
    )
    system = jf.System({"activator": species(1.0, 1 + noise), "substrate": species(30.0, 0.9)}, kinetics)
    solution = jf.solve(
        system, grid, [0, 100], rtol=1e-2, preconditioner="kronecker"
    )  # the medium is uniform
    jf.plot.field(solution)
    plt.savefig("turing.png")
    return solution


if __name__ == "__main__":
    main()
