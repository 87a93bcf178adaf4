"""The constants of three-stage Radau IIA, in float64 NumPy."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.arrays import contract

NODES = np.array([4 - np.sqrt(6), 4 + np.sqrt(6), 10]) / 10
_POWERS = np.vander(NODES, increasing=True)
BUTCHER = (_POWERS * NODES[:, None] / np.arange(1, 4)) @ np.linalg.inv(_POWERS)
INVERSE = np.linalg.inv(BUTCHER)

# (I + z B)⁻¹ = Σ zᵖ ADJUGATE[p] / Σ zᵖ DETERMINANT[p], by Cayley and Hamilton.
DETERMINANT = np.poly(-BUTCHER).real
ADJUGATE = np.stack([np.eye(3), DETERMINANT[1] * np.eye(3) - BUTCHER, DETERMINANT[3] * INVERSE])

# B has one real eigenvalue and a complex pair. In real terms, the stages part into the real mode and the two
# parts of one complex mode. Any function of B has the same eigenvectors, so its eigenvalues are linear in it.
_values, _vectors = np.linalg.eig(BUTCHER)
_real, _complex = np.argsort(_values.imag)[1:]
SYNTHESIS = np.stack([_vectors[:, _real].real, _vectors[:, _complex].real, -_vectors[:, _complex].imag], 1)
ANALYSIS = np.linalg.inv(SYNTHESIS)
EIGENVALUES = (ANALYSIS[:, :, None] * SYNTHESIS.T[[0, 1, 1], None]).reshape(3, 9)


def _basis(nodes: np.ndarray) -> np.ndarray:
    """The coefficient of each power, in the polynomial that is one at each node and zero at the others."""
    return np.linalg.inv(np.vander(nodes, increasing=True))


def to_fractions(fractions: Any) -> Array:
    """The weights of the increments in the change up to some fractions of a step, along the cubic."""
    return contract(
        jnp.stack([fractions, fractions**2, fractions**3], -1), _basis(np.append(0, NODES))[1:, 1:]
    )


def probes(fractions: list[float]) -> np.ndarray:
    """The same for known fractions, and in a last row the weights of the stages' values in their sum."""
    powers = np.vander(fractions, 4, increasing=True)
    return np.vstack([powers @ _basis(np.append(0, NODES))[:, 1:], (powers[:, :3] @ _basis(NODES)).sum(0)])
