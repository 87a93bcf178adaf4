"""Rough media on the unit square, as `Transport` operators on any grid."""

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

import jaxfrac as jf


def log_normal(x, y):
    """σ = 2 and a correlation length of about 0.05, from 400 random waves: one medium on every grid."""
    random = np.random.default_rng(0)
    kx, ky = random.normal(scale=20, size=(2, 400))
    phases = np.exp(2j * np.pi * random.random(400))
    waves = (np.exp(1j * x[:, None] * kx) * phases) @ np.exp(1j * ky[:, None] * y)
    return np.exp(2 * np.sqrt(2 / 400) * waves.real)


def operators(grid):
    x, y = np.meshgrid(*grid.nodes, indexing="ij")
    squares = (np.floor(7.999 * x) + np.floor(7.999 * y)) % 2 == 1
    discs = np.hypot((4 * x) % 1 - 0.5, (4 * y) % 1 - 0.5) < 0.3
    return {
        "log-normal": jf.Transport(log_normal(*grid.nodes)),
        "checkerboard": jf.Transport(np.where(squares, 1e6, 1.0)),
        "inclusions": jf.Transport(np.where(discs, 1e6, 1.0)),
        "anisotropy": jf.Transport((10 ** (4 * x * y - 2), 1.0)),
        "rotating flow": jf.Transport(1.0, (-400 * (y - 0.5), 400 * (x - 0.5)), upwind=len(x) < 101),
    }


def problem(operator):
    bump = lambda x, y: jnp.exp(-50 * ((x - 0.3) ** 2 + (y - 0.6) ** 2))
    return jf.Problem(jf.Caputo(0.5), operator, initial=bump, source=1.0)


def sparse(stencil, shape):
    """A stencil as a SciPy matrix."""
    index = np.arange(np.prod(shape)).reshape(shape)
    diagonal = np.broadcast_to(stencil.own + sum(stencil.lower) + sum(stencil.upper), shape)
    matrix = sp.diags_array(diagonal.ravel(), format="csr")
    for axis, periodic in enumerate(stencil.periodic):
        for step, weight in (1, stencil.lower[axis]), (-1, stencil.upper[axis]):
            others = np.roll(index, step, axis)
            inside = periodic | (step * (index - others) > 0)
            matrix -= sp.csr_array(
                (np.broadcast_to(weight, shape)[inside], (index[inside], others[inside])), matrix.shape
            )
    return matrix
