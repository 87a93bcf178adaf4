"""Standard errors from the linearised model, and the parameters for which those would mislead."""

from typing import NamedTuple

import numpy as np

from .._base.arrays import epsilon
from .objective import Point
from .parameters import Parameters

ON_BOUND, UNIDENTIFIED, WEAK = "on a bound", "not identified", "poorly identified"


class Errors(NamedTuple):
    stderr: np.ndarray  # in the user's units
    correlation: np.ndarray | None
    flags: np.ndarray  # of strings, empty where all is well


def not_computed(parameters: Parameters, point: Point) -> Errors:
    on_bound = (point.z <= parameters.low) | (point.z >= parameters.high)
    return Errors(np.full(len(point.z), np.nan), None, np.where(on_bound, ON_BOUND, ""))


def linearised(parameters: Parameters, point: Point, noise_known: bool) -> Errors:
    z, count = point.z, len(point.z)
    size, lengths = np.maximum(abs(z), 1), np.linalg.norm(point.slope, axis=0)
    resolution = max(1e-7, 1e3 * epsilon())  # of a Jacobian that went through iterative solves
    felt = lengths * size > resolution**1.5 * (lengths * size).max()

    # The search only approaches a bound. It is on one if near, and its next step would go half the way.
    step = -(point.residuals @ point.slope) / np.where(felt, lengths, np.inf) ** 2
    gap = np.where(step < 0, z - parameters.low, parameters.high - z)
    touches = np.minimum(z - parameters.low, parameters.high - z) <= 1e-9 * abs(z)
    on_bound = felt & (touches | ((gap <= 1e-3 * size) & (gap <= 2 * abs(step))))

    free = felt & ~on_bound
    columns = np.pad(point.slope[:, free] / lengths[free], [(0, count), (0, 0)])
    _, singular, directions = np.linalg.svd(columns, full_matrices=False)
    seen = singular > resolution
    unidentified = ~felt
    unidentified[free] = np.linalg.norm(directions[~seen], axis=0) > np.sqrt(resolution)
    root = directions[seen] / singular[seen, None] / lengths[free]
    covariance = np.full((count, count), np.nan)
    covariance[np.ix_(free, free)] = root.T @ root
    spread = np.where(unidentified, np.nan, np.sqrt(np.diag(covariance)))

    spare = len(point.residuals) - seen.sum()
    noise = 1.0 if noise_known else np.sqrt(point.loss / spare) if spare > 0 else np.nan
    stderr = np.where(unidentified, np.inf, noise * spread)
    # Weak: the 95% interval is wider than the bounds, or reaches beyond both the value and its first guess.
    weak = (4 * stderr > parameters.high - parameters.low) | (parameters.guessed & (2 * stderr > size))
    flags = np.select([on_bound, unidentified, weak], [ON_BOUND, UNIDENTIFIED, WEAK], "")
    return Errors(stderr * parameters.scale, covariance / spread / spread[:, None], flags)
