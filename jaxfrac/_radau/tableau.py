"""The constants of three-stage Radau IIA, in float64 NumPy."""

from typing import Any

import numpy as np

NODES = np.array([4 - np.sqrt(6), 4 + np.sqrt(6), 10]) / 10
_POWERS = np.vander(NODES, increasing=True)
BUTCHER = (_POWERS * NODES[:, None] / np.arange(1, 4)) @ np.linalg.inv(_POWERS)
INVERSE = np.linalg.inv(BUTCHER)

# (I + z B)⁻¹ = Σ zᵖ ADJUGATE[p] / Σ zᵖ DETERMINANT[p], by Cayley and Hamilton.
DETERMINANT = np.poly(-BUTCHER).real
ADJUGATE = np.stack([np.eye(3), DETERMINANT[1] * np.eye(3) - BUTCHER, DETERMINANT[3] * INVERSE])

# B has one real eigenvalue and a complex pair. The real one comes first here, and one of the pair is left out.
_values, _vectors = np.linalg.eig(BUTCHER)
_kept = np.argsort(_values.imag)[1:]
ANALYSIS, SYNTHESIS = np.linalg.inv(_vectors)[_kept], _vectors[:, _kept]


def lagrange(nodes: np.ndarray, x: Any) -> list[Any]:
    """The weight of each node's value in the polynomial through them, at `x`."""
    weights = []
    for node in nodes.tolist():
        first, *rest = ((x - other) / (node - other) for other in nodes.tolist() if other != node)
        for factor in rest:
            first = first * factor
        weights.append(first)
    return weights


def partway(increments: Any, fraction: Any) -> Any:
    """The change from the start of a step to a fraction of it, along the cubic through the stages."""
    weights = lagrange(np.append(0, NODES), fraction)[1:]
    return sum(weight * increment for weight, increment in zip(weights, increments, strict=True))
