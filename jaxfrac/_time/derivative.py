"""Time derivatives as the user writes them."""

from typing import Any

import equinox as eqx
import numpy as np
from jax.typing import ArrayLike

from .._base.arrays import as_scalar, is_traced
from .._base.checks import Check, require


class Derivative(eqx.Module):
    """A `Caputo` term, or a sum of multiples of them."""

    __array_ufunc__ = None  # makes NumPy's scalars defer to __rmul__

    @property
    def terms(self) -> tuple[tuple[Any, "Caputo"], ...]:
        raise NotImplementedError

    def __add__(self, other: "Derivative") -> "Sum":
        return Sum(self.terms + other.terms) if isinstance(other, Derivative) else NotImplemented

    def __radd__(self, other: int) -> "Derivative":
        """Lets the built-in `sum` start from zero."""
        return self if not is_traced(other) and other == 0 else NotImplemented

    def __mul__(self, factor: ArrayLike) -> "Sum":
        if callable(factor) or np.ndim(factor):
            raise ValueError("Multiply a Caputo term by one number; give a field as its `capacity`.")
        require(factor_check(as_scalar(factor, "factor")))
        return Sum(tuple((weight * factor, term) for weight, term in self.terms))

    __rmul__ = __mul__


class Caputo(Derivative):
    """`capacity(x) ∫ exp(−tempering (t − s)) (t − s)^(−α) / Γ(1 − α) u′(s) ds`, from the first time on.

    `alpha` lies in (0, 1], where 1 is the classical derivative. If the problem has an `initial_velocity`
    it may reach 2, and is then the Caputo derivative of that order. `capacity` is a field without `t`.
    Terms scale and add: `Caputo(1.0) + 0.4 * Caputo(0.6)`. Every number may be traced.
    """

    alpha: ArrayLike
    tempering: ArrayLike = 0.0
    capacity: Any = 1.0

    def __check_init__(self) -> None:
        alpha, tempering = as_scalar(self.alpha, "alpha"), as_scalar(self.tempering, "tempering")
        require(order_check(alpha, wave=True), tempering_check(tempering))

    @property
    def terms(self) -> tuple[tuple[Any, "Caputo"], ...]:
        return ((1.0, self),)


class Sum(Derivative):
    parts: tuple[tuple[Any, Caputo], ...]

    @property
    def terms(self) -> tuple[tuple[Any, Caputo], ...]:
        return self.parts


def order_check(alpha: Any, wave: bool) -> Check:
    message = (
        "`alpha` must lie in (0, 1] for sub-diffusion, not {value}. For a wave, with `alpha` in (1, 2], "
        "give the Problem an `initial_velocity`; zero will do."
    )
    if wave:
        message = "`alpha` must lie in (0, 1] for sub-diffusion or (1, 2] for a wave, not {value}."
    return Check((alpha > 0) & (alpha <= (2 if wave else 1)), message, alpha)


def tempering_check(rate: Any) -> Check:
    return Check(
        (rate >= 0) & (rate < np.inf), "`tempering` must be finite and at least 0, not {value}.", rate
    )


def factor_check(factor: Any) -> Check:
    message = "The factor of a Caputo term must be finite and at least 0, not {value}."
    return Check((factor >= 0) & (factor < np.inf), message, factor)
