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
    spread: "Spread | None"


class Spread(NamedTuple):
    """How the parameters could move, for the band of any function of them."""

    directions: np.ndarray  # independent ones, each a standard deviation long
    blind: np.ndarray  # those that the data do not see
    freedom: float  # the degrees of freedom of the noise; infinite if it was given

    def half_width(self, slopes: np.ndarray, level: float) -> np.ndarray:
        """For real values with these slopes along the last axis."""
        import scipy.special  # which is slow to load

        deviation = np.linalg.norm(slopes @ self.directions.T, axis=-1)
        moves, felt = abs(slopes @ self.blind.T), abs(slopes) @ abs(self.blind.T)
        is_blind = (moves > 1e-3 * felt + 1e-6 * deviation[..., None]).any(-1)
        return np.where(is_blind, np.inf, scipy.special.stdtrit(self.freedom, (1 + level) / 2) * deviation)


def not_computed(parameters: Parameters, point: Point) -> Errors:
    on_bound = (point.values <= parameters.low) | (point.values >= parameters.high)
    return Errors(np.full(len(point.values), np.nan), None, np.where(on_bound, ON_BOUND, ""), None)


def linearised(parameters: Parameters, point: Point, noise_known: bool) -> Errors:
    z, count, jacobian = point.values, len(point.values), point.jacobian
    assert jacobian is not None
    size, lengths = np.maximum(abs(z), parameters.scale(parameters.start)), np.linalg.norm(jacobian, axis=0)
    resolution = max(1e-7, 1e3 * epsilon())  # of a Jacobian that went through iterative solves
    felt = lengths * size > resolution**1.5 * (lengths * size).max()

    # The search only approaches a bound. It is on one if near, and its next step would go half the way.
    step = -(point.residuals @ jacobian) / np.where(felt, lengths, np.inf) ** 2
    gap = np.where(step < 0, z - parameters.low, parameters.high - z)
    touches = np.minimum(z - parameters.low, parameters.high - z) <= 1e-9 * abs(z)
    on_bound = felt & (touches | ((gap <= 1e-3 * size) & (gap <= 2 * abs(step))))

    free = felt & ~on_bound
    columns = np.pad(jacobian[:, free] / lengths[free], [(0, count), (0, 0)])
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
    weak = (4 * stderr > parameters.high - parameters.low) | ((parameters.start != 0) & (2 * stderr > size))
    flags = np.select([on_bound, unidentified, weak], [ON_BOUND, UNIDENTIFIED, WEAK], "")
    moves = np.zeros((len(directions), count))
    moves[:, free] = directions / lengths[free]
    blind = np.vstack([moves[~seen], np.diag(size)[~felt]])
    band = Spread(noise * moves[seen] / singular[seen, None], blind, np.inf if noise_known else float(spare))
    return Errors(stderr, covariance / spread / spread[:, None], flags, band)
