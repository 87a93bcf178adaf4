"""The measurements, and how far a prediction is from them."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .._base.arrays import as_numbers, is_traced


class Readings(eqx.Module):
    """A complex reading counts as two: its real and its imaginary part, along a last axis."""

    observed: np.ndarray  # with ones where a reading is missing
    present: np.ndarray
    weights: np.ndarray  # 1 / sigma, in parts, and zero where a reading is missing
    is_log: bool = eqx.field(static=True)

    def __init__(self, observed: Any, sigma: Any, residuals: str) -> None:
        if residuals not in ("linear", "log"):
            raise ValueError(f'`residuals` must be "linear" or "log", not {residuals!r}.')
        values, self.is_log = _unmasked(observed, "observed"), residuals == "log"
        self.present = ~np.isnan(values)
        self.observed = np.where(self.present, values, 1)
        if np.isinf(self.observed).any() or not self.present.any():
            raise ValueError(
                "`observed` must hold at least one reading and no infinity. Mark missing ones as NaN."
            )
        if (bad := self.has_no_logarithm(self.observed)).any():
            raise ValueError(
                f'With residuals="log" every reading must be positive, but {name_of(bad)} is '
                f"{values[bad][0]:g}. Mark those below the detection limit as NaN."
            )
        noise = _unmasked(1.0 if sigma is None else sigma, "sigma")
        if np.iscomplexobj(values) and not np.iscomplexobj(noise):
            noise = noise * (1 + 1j)
        try:
            noise = parts(np.broadcast_to(noise, values.shape))
        except ValueError:
            raise ValueError(
                f"`sigma` must be one number or have the shape {values.shape} of `observed`."
            ) from None
        if noise.shape != parts(values).shape or not ((noise > 0) & (noise < np.inf))[self.present].all():
            raise ValueError("`sigma` must be positive and finite for every reading that is not missing.")
        self.weights = 1 / np.where(self.present[..., None], noise, np.inf)

    def has_no_logarithm(self, values: np.ndarray) -> np.ndarray:
        return self.is_log & self.present & (values == 0 if np.iscomplexobj(values) else values <= 0)

    def misses(self, predicted: Any) -> Any:
        """Unweighted, and zero where a reading is missing."""
        xp: Any = jnp if is_traced(predicted) else np
        predicted = xp.where(self.present, predicted, self.observed)
        return xp.log(predicted / self.observed) if self.is_log else predicted - self.observed

    def residuals(self, predicted: np.ndarray) -> np.ndarray:
        return (parts(self.misses(predicted)) * self.weights)[self.present].ravel()

    def jacobian(self, predicted: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Of the residuals, from that of the prediction."""
        slopes = slopes[self.present] / (predicted[self.present][:, None] if self.is_log else 1)
        rows = np.swapaxes(parts(slopes), 1, 2) * self.weights[self.present][..., None]
        return rows.reshape(-1, slopes.shape[-1])

    def rmse(self, predicted: np.ndarray) -> float:
        return float(np.sqrt(np.mean(abs(self.misses(predicted)[self.present]) ** 2)))

    @property
    def energy(self) -> float:
        """The loss that a model would have if it were wrong by each reading's whole size."""
        return float(np.sum((self.weights * (1 if self.is_log else abs(self.observed)[..., None])) ** 2))

    def aic(self, squares: float, parameters: int, noise_known: bool) -> float:
        """`2 (parameters − Gaussian log-likelihood)` of the readings themselves, so any two fits compare.

        Noise that is not given counts as a parameter.
        """
        weights = self.weights[self.present]
        stretch = 2 * weights.shape[-1] * np.log(abs(self.observed[self.present])).sum() if self.is_log else 0
        if noise_known:
            return float(squares + np.log(2 * np.pi / weights**2).sum() + stretch + 2 * parameters)
        with np.errstate(divide="ignore"):
            misfit = weights.size * (np.log(2 * np.pi * squares / weights.size) + 1)
        return float(misfit + stretch + 2 * (parameters + 1))

    def streakiness(self, predicted: np.ndarray) -> float:
        """The correlation of neighbouring residuals, along the axis with most, if it is beyond chance."""
        residuals = parts(self.misses(predicted)) * self.weights
        if np.sum(residuals**2) <= 1e-20 * self.energy:
            return 0.0
        found = [0.0]
        for axis in range(self.present.ndim):
            values, present = np.moveaxis(residuals, axis, 0), np.moveaxis(self.present, axis, 0)
            both = present[1:] & present[:-1]
            first, second = values[1:][both], values[:-1][both]
            correlation = np.sum(first * second) / (np.sqrt(np.sum(first**2) * np.sum(second**2)) or 1)
            found += [float(correlation)] * bool(correlation > max(0.3, 3 / np.sqrt(first.size or 1)))
        return max(found)


def parts(values: Any) -> Any:
    xp: Any = jnp if is_traced(values) else np
    return xp.stack([values.real, values.imag], -1) if np.iscomplexobj(values) else values[..., None]


def name_of(bad: np.ndarray) -> str:
    """The first reading that is bad, as the user would index it."""
    index = [int(k) for k in np.unravel_index(bad.argmax(), bad.shape)]
    return f"reading {index[0] if len(index) == 1 else index}" if index else "the reading"


def _unmasked(values: Any, name: str) -> np.ndarray:
    if isinstance(values, np.ma.MaskedArray) or (
        isinstance(values, list | tuple) and any(map(np.ma.is_masked, values))
    ):
        values = np.ma.filled(
            np.ma.stack(values) * 1.0 if isinstance(values, list | tuple) else values * 1.0, np.nan
        )
    values = np.asarray(as_numbers(values, name))
    return values.astype(complex if np.iscomplexobj(values) else float)
