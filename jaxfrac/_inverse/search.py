"""The optimisers. Each loops in Python, so that it can step back from an error in the model."""

from typing import Any, NamedTuple

import jax
import numpy as np
import optax
import scipy.optimize

from .._base.arrays import epsilon, float_type
from .objective import Objective, Point

HALVINGS = 20  # of a step that fails or does not descend
WINDOW = 10  # steps over which a gradient method must make progress


class Stop(NamedTuple):
    point: Point
    converged: bool
    reason: str


def least_squares(objective: Objective, start: Point, tolerance: float, limit: int) -> Stop:
    """Levenberg-Marquardt in its trust-region form, reflected at the bounds."""
    parameters, unit = objective.parameters, np.sqrt(start.loss) or 1.0
    best, latest, losses, failed_at = start, start, [start.loss], -HALVINGS

    def residuals(z: np.ndarray) -> np.ndarray:
        nonlocal best, latest, failed_at
        point = latest if np.array_equal(z, latest.z) else objective(z, jacobian=True)
        if point is None:
            failed_at = objective.evaluations
            return np.full_like(start.residuals, np.nan)
        best, latest = min(best, point, key=lambda point: point.loss), point
        return point.residuals / unit

    def watch(_: np.ndarray) -> None:
        """In a flat valley the search can crawl on long after χ² has stopped falling by much."""
        losses.append(best.loss)
        if len(losses) > WINDOW and losses[-WINDOW - 1] - best.loss < 0.01 * best.loss / len(best.residuals):
            raise StopIteration

    slopes = lambda _: latest.slope / unit  # only ever asked for at the point just evaluated
    with np.errstate(divide="ignore", invalid="ignore"):
        result = scipy.optimize.least_squares(
            residuals, start.z, slopes, (parameters.low, parameters.high),
            x_scale="jac", ftol=tolerance, xtol=tolerance, gtol=1e-15, max_nfev=limit, callback=watch,
        )  # fmt: skip
    if result.status == 0:
        return _out_of_steps(best, limit)
    if objective.evaluations - failed_at < WINDOW and not _is_stationary(objective, best):
        return _blocked(objective, best)
    return Stop(best, True, "the misfit stopped falling")


def descend(objective: Objective, start: Point, optimizer: Any, tolerance: float, limit: int) -> Stop:
    """An optax optimiser, projected onto the bounds. Without one, L-BFGS with backtracking."""
    parameters, searching = objective.parameters, optimizer is None
    unit = (abs(start.loss) or 1.0) if searching else 1.0
    optimizer = optax.with_extra_args_support(
        optax.lbfgs(linesearch=None, memory_size=30) if searching else optimizer
    )

    @jax.jit
    def propose(gradient: Any, state: Any, z: Any, loss: Any) -> Any:
        return optimizer.update(gradient, state, z, value=loss, grad=gradient, value_fn=objective.traceable)

    fresh = optimizer.init(start.z.astype(float_type()))
    point, best, state, losses, failed_at = start, start, fresh, [start.loss], -HALVINGS
    for step in range(limit):
        held = pressed(point.z, point.slope, parameters.low, parameters.high)
        gradient = np.where(held, 0, point.slope)
        if not gradient.any():
            return Stop(point, True, "the gradient is zero")
        direction, advanced = propose(gradient / unit, state, point.z, np.float64(point.loss))
        direction = np.where(held, 0, direction)
        if not np.isfinite(direction).all() and state is fresh:
            return Stop(best, False, "the optimiser proposed a step that is not finite")

        accepted = None
        for halving in range(HALVINGS if not searching or direction @ gradient < 0 else 0):
            z = np.clip(point.z + direction / 2**halving, parameters.low, parameters.high)
            trial = objective(z, jacobian=False) if np.isfinite(z).all() else None
            if trial is None:
                failed_at = step
            elif not searching or trial.loss < point.loss + min(0, 1e-4 * gradient @ (z - point.z)):
                accepted = trial
                break
        if accepted is None and state is not fresh:
            state = fresh
            continue
        if accepted is not None:
            point, state, best = accepted, advanced, min(best, accepted, key=lambda point: point.loss)
            losses.append(point.loss)
        change = np.ptp(losses[-WINDOW:]) if len(losses) >= WINDOW else np.inf
        if accepted is None or change <= tolerance * abs(point.loss) + epsilon() * abs(start.loss):
            if step - failed_at < WINDOW:
                return _blocked(objective, best)
            steep = max(0.1 * np.linalg.norm(start.slope), np.sqrt(tolerance) * abs(point.loss))
            if np.linalg.norm(gradient) > steep and (accepted is None or not searching):
                return Stop(
                    best,
                    False,
                    "it makes no progress though the gradient is not small; try another optimiser",
                )
            return Stop(best, True, "the loss stopped changing")
    return _out_of_steps(best, limit)


def pressed(
    z: np.ndarray, gradient: np.ndarray, low: np.ndarray, high: np.ndarray, slack: Any = 0.0
) -> np.ndarray:
    """The parameters that lie on a bound, and that the loss would push through it."""
    return ((z - low <= slack) & (gradient > 0)) | ((high - z <= slack) & (gradient < 0))


def _is_stationary(objective: Objective, point: Point) -> bool:
    """Whether the linearised model promises no worthwhile step."""
    parameters = objective.parameters
    free = ~pressed(point.z, point.residuals @ point.slope, parameters.low, parameters.high, 1e-6)
    step = np.linalg.lstsq(point.slope[:, free], point.residuals)[0]
    gain = np.sum((point.slope[:, free] @ step) ** 2)
    return bool(gain <= 1e-4 * point.loss or (abs(step) <= np.sqrt(epsilon()) * abs(point.z[free])).all())


def _out_of_steps(point: Point, limit: int) -> Stop:
    return Stop(point, False, f"it reached `max_steps` ({limit}); raise that, or start again from `params`")


def _blocked(objective: Objective, point: Point) -> Stop:
    return Stop(point, False, f"the model fails where the fit wants to go; add `bounds`. {objective.failure}")
