"""Fitting a model to measurements."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from .._base.arrays import as_count, epsilon, float_type, is_traced
from . import search, uncertainty
from .objective import Objective, quietly
from .parameters import Parameters
from .result import Fit, table


def fit(
    model: Callable[[Any], ArrayLike],
    initial: Any,
    observed: ArrayLike,
    *,
    bounds: Any = None,
    sigma: ArrayLike | None = None,
    penalty: Callable[[Any], ArrayLike] | None = None,
    optimizer: Any = None,
    tolerance: float | None = None,
    max_steps: int | None = None,
    progress: bool = True,
) -> Fit:
    """Minimise `Σ ((model(params) − observed) / sigma)² + penalty(params)`, from the pytree `initial`.

    Up to 20 parameters without a penalty are fitted by Levenberg-Marquardt, and anything else by L-BFGS.
    Standard errors are computed for up to 20 parameters without a penalty.

    Args:
        observed: The readings, with NaN for a missing one.
        bounds: A prefix of `initial` whose leaves are `(low, high)` or None. A dict may leave keys out, and
            either end may be None. The model is never evaluated outside them.
        sigma: The absolute standard deviation of the readings. Without it the residuals give the noise.
        optimizer: Any optax optimiser. It sees each parameter divided by its starting size.
        tolerance: The relative change in the loss at which to stop: 1e-8, or 1e-6 for optax.
        max_steps: The most steps to take: 200, or 1000 for optax.
        progress: Whether to show a line of progress.
    """
    if is_traced((initial, observed, bounds, sigma, jnp.zeros(()))):
        raise TypeError(_UNTRACEABLE)
    if not callable(model) or not (penalty is None or callable(penalty)):
        raise TypeError("`model`, and `penalty` if given, must be functions of the parameters.")
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"`optimizer` must be an optax optimiser such as optax.adam(1e-2), not {optimizer!r:.80}."
        )
    parameters = Parameters(initial, bounds)
    objective = Objective(model, penalty, parameters, observed, sigma, progress)
    if objective.is_traced:
        raise TypeError(_UNTRACEABLE)
    has_errors = parameters.few and penalty is None
    by_jacobian = has_errors and optimizer is None
    limit = as_count((200 if by_jacobian else 1000) if max_steps is None else max_steps, "max_steps", 1)
    tolerance = max(1e-8 if by_jacobian else 1e-6, 10 * epsilon()) if tolerance is None else tolerance
    if not 0 < tolerance < 1:
        raise ValueError(f"`tolerance` must lie between 0 and 1, not {tolerance!r}.")

    with quietly():
        start = objective(parameters.start, by_jacobian)
        if start is None:
            raise ValueError(f"The model fails at `initial`, so the fit cannot start. {objective.failure}")
        if by_jacobian:
            stop = search.least_squares(objective, start, tolerance, limit)
        else:
            stop = search.descend(objective, start, optimizer, tolerance, limit)
    # Once more, aloud: a warning about the answer itself should be heard.
    final = objective(stop.point.z, has_errors)
    if has_errors and final is not None:
        errors = uncertainty.linearised(parameters, final, noise_known=sigma is not None)
    else:
        errors = uncertainty.not_computed(parameters, stop.point)

    point, values = stop.point, parameters.values(stop.point.z)
    return Fit(
        params=parameters.tree(values),
        stderr=parameters.tree(errors.stderr.astype(float_type())),
        names=parameters.names,
        correlation=errors.correlation,
        flags={name: str(flag) for name, flag in zip(parameters.names, errors.flags, strict=True) if flag},
        rmse=float(np.sqrt(np.nanmean((point.predicted - objective.observed) ** 2))),
        aic=np.nan
        if penalty
        else _aic(point.loss, len(values), None if sigma is None else objective.sigma, objective.present),
        converged=stop.converged,
        message=f"{'Converged' if stop.converged else 'NOT converged'}: {stop.reason.rstrip('.')}.",
        evaluations=objective.evaluations,
        predicted=point.predicted,
        observed=objective.observed,
        _table=table(parameters, values, errors),
    )


_UNTRACEABLE = (
    "`fit` loops in Python, so it cannot run under jit, vmap or grad. Call it outside them, in a plain loop "
    "for many data sets; it compiles the model itself."
)


def _aic(squares: float, parameters: int, sigma: np.ndarray | None, present: np.ndarray) -> float:
    """`2 (parameters − Gaussian log-likelihood)`. Noise that is not given counts as a parameter."""
    if sigma is not None:
        return float(squares + np.log(2 * np.pi * sigma[present] ** 2).sum() + 2 * parameters)
    count = present.sum()
    with np.errstate(divide="ignore"):
        return float(count * (np.log(2 * np.pi * squares / count) + 1) + 2 * (parameters + 1))
