"""The test that a search must pass to be called converged, whichever optimiser ran.

An optimiser stops when its own steps gain nothing, which also happens when they are far too short. So the
slopes are asked for the longest steps that they could justify, in no units, and those are tried.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .objective import Objective, Point
from .parameters import Parameters

DECADES = (1, 2, 4, 8)  # by which a parameter that the model does not feel is moved


class Trial(NamedTuple):
    better: Point | None
    is_blocked: bool  # whether a promising direction led only to points where the model fails


class Standard(NamedTuple):
    """What is too little to go on for."""

    tolerance: float
    floor: float  # of the loss

    def gain(self, point: Point) -> float:
        """A small part of one reading's share in the loss, so that no standard error would notice it."""
        return abs(point.loss) * float(np.clip(0.02 / len(point.residuals), 1e-5, 1e-3)) + self.floor

    def is_short(self, step: np.ndarray, point: Point) -> bool:
        return bool((abs(step) <= np.sqrt(self.tolerance) * abs(point.values)).all())


def newton_step(parameters: Parameters, point: Point) -> tuple[np.ndarray, float]:
    """The step to the linearised model's minimum, off the bounds that hold it, and the loss it saves."""
    assert point.jacobian is not None
    lengths = np.linalg.norm(point.jacobian, axis=0)
    free = ~parameters.pressed(point.values, point.gradient, 1e-6) & (lengths > 0)
    columns, step = point.jacobian[:, free] / lengths[free], np.zeros(len(lengths))
    step[free] = -np.linalg.lstsq(columns, point.residuals, rcond=1e-7)[0] / lengths[free]
    return step, float(np.sum((point.jacobian @ step) ** 2))


def look_further(objective: Objective, point: Point, standard: Standard) -> Trial:
    parameters, enough, is_blocked = objective.parameters, standard.gain(point), False
    if abs(point.loss) <= standard.floor:
        return Trial(None, False)
    for steps in _directions(parameters, point):
        outcomes = []
        for step, is_blind in steps:
            values = np.clip(point.values + step, parameters.low, parameters.high)
            if standard.is_short(step, point) or not (is_blind or -point.gradient @ step > enough):
                break
            if np.isfinite(values).all() and (is_blind or -point.gradient @ (values - point.values) > enough):
                trial = objective(values, point.jacobian is not None)
                if trial is not None and trial.loss < point.loss - enough:
                    return Trial(trial, False)
                outcomes += [] if is_blind else [trial]
        is_blocked |= bool(outcomes) and not any(outcomes)
    return Trial(None, is_blocked)


def is_flat(parameters: Parameters, point: Point) -> np.ndarray:
    """The parameters whose doubling, by their slopes, would not show in the loss."""
    scale = parameters.scale(point.values)
    if point.jacobian is None:
        return abs(point.gradient) * scale <= 1e-12 * abs(point.loss)
    return np.linalg.norm(point.jacobian, axis=0) * scale <= 1e-6 * np.sqrt(point.loss)


def _directions(parameters: Parameters, point: Point) -> Iterator[list[tuple[np.ndarray, bool]]]:
    """Series of steps to try, each with whether it goes by no slope at all."""
    shortened = lambda step: [(step / 5**k, False) for k in range(9)]
    free = ~parameters.pressed(point.values, point.gradient, 1e-9)
    if point.jacobian is not None:
        yield shortened(newton_step(parameters, point)[0])
    flat, scale, count = is_flat(parameters, point), parameters.scale(point.values), len(point.values)
    for group in parameters.groups:
        inside = np.isin(np.arange(count), group)
        slope = np.where(inside & free, point.gradient, 0)
        if slope.any():
            slope_ = slope / abs(slope).max()
            curvature = None if point.jacobian is None else 2 * np.sum((point.jacobian @ slope_) ** 2)
            # Without a curvature: a sum of squares is least before its tangent has lost twice its value.
            with np.errstate(all="ignore"):
                step = -slope_ * (
                    slope @ slope_ / curvature if curvature else abs(point.loss) / (slope @ slope_)
                )
            yield shortened(step)
        if flat[group].all():
            base = np.where(point.values == 0, scale, point.values)
            targets = [base * 10.0 ** (sign * k) for k in (0.1, *DECADES) for sign in (-1, 1)] + [-base]
            yield [(np.where(inside, target - point.values, 0), True) for target in targets]
