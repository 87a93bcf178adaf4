"""The optimisers. Each loops in Python, so that it can step back from an error in the model."""

import contextlib
from typing import Any, NamedTuple

import jax
import numpy as np

from .._base.arrays import epsilon, float_type
from .objective import Objective, Point
from .stationarity import Standard, is_flat, look_further, newton_step

HALVINGS = 20  # of a step that fails or does not descend
WINDOW = 10  # steps over which a method must make progress


class Stop(NamedTuple):
    point: Point
    steps: int
    fault: str = ""  # why it did not converge


class _Settled(Exception):
    pass


def minimise(objective: Objective, start: Point, optimizer: Any, tolerance: float, limit: int) -> Stop:
    """Searches until a point passes the test of stationarity. Each new search takes its scales afresh."""
    standard = Standard(tolerance, tolerance**2 * min(objective.readings.energy, abs(start.loss)))
    point, steps = start, 0
    while True:
        if start.jacobian is not None:
            stop = _least_squares(objective, point, standard, limit - steps)
        else:
            stop = _descend(objective, point, optimizer, tolerance, limit - steps)
        point, steps = stop.point, steps + stop.steps + 1
        out_of_steps = f"it reached `max_steps` ({limit}); raise that, or start again from `params`"
        if stop.fault or steps > limit:
            return Stop(point, steps, stop.fault or out_of_steps)
        has_failed = objective.evaluations - objective.failed_at < HALVINGS
        better, is_blocked = look_further(objective, point, standard)
        if better is None:
            return Stop(point, steps, _fault(objective, point, standard, is_blocked))
        if optimizer is not None:
            stalled = "it makes no progress though the loss can still fall; try another optimiser"
            return Stop(point, steps, _fault(objective, point, standard, is_blocked=has_failed) or stalled)
        if steps == limit:
            return Stop(better, steps, out_of_steps)
        point = better


def _fault(objective: Objective, point: Point, standard: Standard, is_blocked: bool) -> str:
    if is_blocked:
        return f"the model fails where the fit wants to go; add `bounds`. {objective.failure}"
    is_deaf = (
        not point.gradient.any() if point.jacobian is None else is_flat(objective.parameters, point).all()
    )
    unmoved = np.array_equal(point.values, objective.parameters.start)
    if is_deaf and abs(point.loss) > standard.floor and (point.jacobian is not None or unmoved):
        return "the model does not respond to its parameters here; start nearer the answer, or use `starts`"
    return ""


def _least_squares(objective: Objective, start: Point, standard: Standard, limit: int) -> Stop:
    """Levenberg-Marquardt in its trust-region form, reflected at the bounds."""
    import scipy.optimize  # which takes a third of a second

    parameters, unit, first = objective.parameters, np.sqrt(start.loss) or 1.0, objective.evaluations
    setbacks = 0  # since the last step that gained
    scale, best, latest, losses = parameters.scale(start.values), start, start, [start.loss]

    def residuals(z: np.ndarray) -> np.ndarray:
        nonlocal best, latest, setbacks
        is_known = np.array_equal(z, latest.values / scale)
        point = latest if is_known else objective(z * scale, jacobian=True)
        if point is None:
            return np.full_like(start.residuals, np.nan)
        best, latest = min(point, best, key=lambda point: point.loss), point
        # A solver that chooses its steps makes the loss rough, so near the minimum a good step can lose.
        step, gain = newton_step(parameters, best)
        setbacks = 0 if best is point else setbacks + 1
        is_small = gain <= standard.gain(best) * (1 if setbacks > 2 else 1e-3) or standard.is_short(
            step, best
        )
        is_rough = is_small and point.loss > best.loss * (1 + standard.tolerance)
        if is_rough or (gain <= standard.tolerance**2 * best.loss and not is_known):
            raise _Settled
        return point.residuals / unit

    def watch(_: np.ndarray) -> None:
        """In a flat valley the search can crawl on long after χ² has stopped falling by much."""
        losses.append(best.loss)
        if len(losses) > WINDOW and losses[-WINDOW - 1] - best.loss < 0.01 * best.loss / len(best.residuals):
            raise _Settled

    slopes = lambda _: latest.jacobian * scale / unit  # only ever asked for at the point just evaluated
    with np.errstate(all="ignore"), contextlib.suppress(_Settled):
        scipy.optimize.least_squares(
            residuals, start.values / scale, slopes, (parameters.low / scale, parameters.high / scale),
            x_scale="jac", ftol=standard.tolerance, xtol=standard.tolerance, gtol=1e-15, max_nfev=limit + 1,
            callback=watch,
        )  # fmt: skip
    # Beside a direction that the data do not see, the trust region closes in slowly. A full step finishes.
    step, gain = newton_step(parameters, best)
    if standard.tolerance * best.loss < gain <= standard.gain(best) and objective.evaluations - first < limit:
        last = objective(np.clip(best.values + step, parameters.low, parameters.high), jacobian=True)
        best = min(best, last or best, key=lambda point: point.loss)
    return Stop(best, objective.evaluations - first)


def _descend(objective: Objective, start: Point, optimizer: Any, tolerance: float, limit: int) -> Stop:
    """An optax optimiser, projected onto the bounds. Without one, L-BFGS with backtracking."""
    import optax  # which takes half a second

    parameters, searching = objective.parameters, optimizer is None
    unit, scale = (abs(start.loss) or 1.0) if searching else 1.0, parameters.scale(start.values)
    optimizer = optax.with_extra_args_support(
        optax.lbfgs(linesearch=None, memory_size=30) if searching else optimizer
    )

    @jax.jit
    def propose(gradient: Any, state: Any, z: Any, loss: Any) -> Any:
        value_fn = lambda z: objective.traceable(z * scale)
        return optimizer.update(gradient, state, z, value=loss, grad=gradient, value_fn=value_fn)

    fresh = optimizer.init((start.values / scale).astype(float_type()))
    point, best, state, losses = start, start, fresh, [start.loss]
    for step in range(limit):
        held = parameters.pressed(point.values, point.gradient)
        gradient = np.where(held, 0, point.gradient)
        if not gradient.any():
            return Stop(best, step)
        direction, advanced = propose(
            gradient * scale / unit, state, point.values / scale, np.float64(point.loss)
        )
        direction = np.where(held, 0, direction) * scale
        if not np.isfinite(direction).all() and state is fresh:
            return Stop(best, step, "the optimiser proposed a step that is not finite")

        accepted = None
        for halving in range(HALVINGS if not searching or direction @ gradient < 0 else 0):
            values = np.clip(point.values + direction / 2**halving, parameters.low, parameters.high)
            trial = objective(values, jacobian=False) if np.isfinite(values).all() else None
            enough = min(0, 1e-4 * gradient @ (values - point.values))
            if trial is not None and (not searching or trial.loss < point.loss + enough):
                accepted = trial
                break
        if accepted is None and state is not fresh:
            state = fresh
            continue
        if accepted is not None:
            point, state, best = accepted, advanced, min(best, accepted, key=lambda point: point.loss)
            losses.append(point.loss)
        change = np.ptp(losses[-WINDOW:]) if len(losses) >= WINDOW else np.inf
        if accepted is None or change <= tolerance * abs(point.loss) + epsilon() ** 1.5 * abs(start.loss):
            return Stop(best, step)
    return Stop(best, limit)
