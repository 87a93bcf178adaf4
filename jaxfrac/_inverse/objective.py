"""The misfit of a model to data: compiled once, and safe to call where a solve fails."""

import contextlib
import logging
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.arrays import as_real, as_scalar, float_type, is_traced
from .._base.checks import PREFIX
from .._base.tracing import Traced, trace
from .parameters import Parameters


class Point(NamedTuple):
    z: np.ndarray
    predicted: np.ndarray
    residuals: np.ndarray  # of the readings that exist, in units of sigma
    loss: float  # the sum of their squares, plus the penalty
    slope: np.ndarray  # the Jacobian of the residuals in z, or else the gradient of the loss


class Objective:
    def __init__(
        self,
        model: Callable[[Any], Any],
        penalty: Callable[[Any], Any] | None,
        parameters: Parameters,
        observed: Any,
        sigma: Any,
        progress: bool,
    ) -> None:
        self.parameters, self.progress, self.evaluations, self.failure = parameters, progress, 0, ""
        self.observed = np.asarray(as_real(observed, "observed"), float)
        self.present = ~np.isnan(self.observed)
        if np.isinf(self.observed).any() or not self.present.any():
            raise ValueError(
                "`observed` must hold at least one reading and no infinity. Mark missing ones as NaN."
            )
        self.sigma = np.asarray(as_real(1.0 if sigma is None else sigma, "sigma"), float)
        try:
            self.sigma = np.where(self.present, np.broadcast_to(self.sigma, self.observed.shape), 1)
        except ValueError:
            raise ValueError(
                f"`sigma` must be one number or have the shape {self.observed.shape} of `observed`."
            ) from None
        if not ((self.sigma > 0) & (self.sigma < np.inf)).all():
            raise ValueError("`sigma` must be positive and finite for every reading that is not missing.")

        self._data = np.nan_to_num(self.observed), self.present / self.sigma

        def outputs(values: Array) -> tuple[Array, Array]:
            params = parameters.tree(values)
            predicted = jnp.asarray(as_real(model(params), "model(params)"))
            if predicted.shape != self.observed.shape:
                raise ValueError(
                    f"`model` returns shape {predicted.shape}, but `observed` has {self.observed.shape}."
                )
            return predicted, jnp.asarray(as_scalar(penalty(params) if penalty else 0.0, "penalty(params)"))

        self._outputs = trace(outputs, jax.ShapeDtypeStruct(parameters.start.shape, float_type()))
        self.is_traced = is_traced(self._outputs)  # whether the model closes over a traced value

    def __call__(self, z: np.ndarray, jacobian: bool) -> Point | None:
        """None where the model fails, with the reason in `failure`."""
        values, self.evaluations = self.parameters.values(z), self.evaluations + 1
        try:
            if jacobian:
                slope, (predicted, penalty) = jax.device_get(_jacobian(self._outputs, values))
                slope = slope[self.present] / self.sigma[self.present][:, None]
            else:
                slope, (predicted, penalty) = jax.device_get(_gradient(self._outputs, values, *self._data))
        except (RuntimeError, ValueError) as error:
            if PREFIX not in str(error):
                raise
            self.failure = str(error).rpartition(PREFIX)[2].splitlines()[0]
            return None
        misses = (predicted - self.observed)[self.present]
        residuals = misses / self.sigma[self.present]
        with np.errstate(over="ignore"):
            loss = float(residuals @ residuals + penalty)
        if not (np.isfinite(loss) and np.isfinite(slope).all()):
            self.failure = "The model, the penalty or a derivative of them is not finite."
            return None
        return Point(z.copy(), predicted, residuals, loss, slope * self.parameters.scale)

    def traceable(self, z: Array) -> Array:
        """The loss, for an optimiser that runs its own line search."""
        return _loss(
            self._outputs, jnp.clip(z * self.parameters.scale, *self.parameters.limits), *self._data
        )[0]


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Silence what trial points provoke: JAX's log of each failed solve, and warnings of a coarse grid."""
    previous = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The grid is too coarse")
            yield
    finally:
        logging.disable(previous)


@jax.jit
def _jacobian(outputs: Traced, values: Array) -> Any:
    def predicted(values: Array) -> tuple[Array, Any]:
        both = outputs(values)
        return both[0], both

    return jax.jacfwd(predicted, has_aux=True)(values)


def _loss(outputs: Traced, values: Array, observed: Any, weights: Any) -> tuple[Array, Any]:
    predicted, penalty = outputs(values)
    return jnp.sum(jnp.where(weights > 0, weights * (predicted - observed), 0) ** 2) + penalty, (
        predicted,
        penalty,
    )


_gradient = jax.jit(jax.grad(_loss, argnums=1, has_aux=True))
