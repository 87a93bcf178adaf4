"""The Mittag-Leffler function, by inverting its Laplace transform along a parabola."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .._base.arrays import as_real
from .._base.checks import Check, enforce, judge

SPACING = 1 / 16
HEIGHTS = SPACING * (np.arange(144) + 0.5)


def mittag_leffler(z: ArrayLike, alpha: ArrayLike, beta: ArrayLike = 1.0) -> Array:
    """`E_{α,β}(z) = Σ zᵏ / Γ(αk + β)` for real `z`, 0 < α ≤ 2 and −5 ≤ β ≤ 100.

    `E_α(−λ t^α)` solves `D^α u = −λ u` with `u(0) = 1`. The arguments broadcast, and the result is
    differentiable in all three.
    """
    x, a, b = as_real(z, "z"), as_real(alpha, "alpha"), as_real(beta, "beta")
    checks = [
        Check(((a > 0) & (a <= 2)).all(), "`alpha` must lie in (0, 2] for mittag_leffler."),
        Check(((b >= -5) & (b <= 100)).all(), "`beta` must lie in [-5, 100] for mittag_leffler."),
        Check((abs(x) < np.inf).all(), "`z` must be finite for mittag_leffler."),
    ]
    return enforce(_evaluate(x, a, b), judge(checks))


@jax.jit
@jnp.vectorize
def _evaluate(z: Array, alpha: Array, beta: Array) -> Array:
    """`1/2πi ∫ exp(s) s^(α−β) / (s^α − z) ds` along a vertical line in w = √s, plus the poles beyond it."""
    has_pole = (z > 0) | ((z < 0) & (alpha > 1))
    log_radius = jnp.minimum(jnp.log(jnp.where(has_pole, abs(z), 1)) / alpha, 80)
    angle = jnp.where(has_pole & (z < 0), jnp.pi / alpha, 0)
    pole = jnp.where(has_pole, jnp.exp(log_radius / 2) * jnp.cos(angle / 2), 0)
    # The line runs through the integrand's saddle point, unless the pole is too near for the rule.
    saddle = jnp.sqrt(jnp.maximum(beta, 1))
    line = lax.stop_gradient(jnp.where(abs(pole - saddle) < 0.5, pole + 0.5, saddle))

    beyond = pole > line
    log_radius = jnp.where(beyond, log_radius, 0)
    log_pole = log_radius + 1j * angle
    exponent = jnp.where(z > 0, jnp.exp(log_radius), jnp.exp(log_radius) * jnp.exp(1j * angle))
    exponent += (1 - beta) * log_pole
    residues = jnp.exp(exponent.real) * jnp.where(z < 0, 2 * jnp.cos(exponent.imag), 1) / alpha

    w = line + 1j * HEIGHTS
    s, log_s = w * w, 2 * jnp.log(w)
    power = jnp.exp(alpha * log_s)
    transform = jnp.exp((alpha - beta) * log_s) / (power - z)

    # Far down the negative axis the result can be much smaller than the integrand. Taking out a part whose
    # integral is known keeps the relative error small: exp(z) near α = β = 1, else the leading term in 1/z.
    far = (z < -4) & (beta < alpha + 1)
    classical = far & (abs(alpha - 1) < 0.01) & (abs(beta - 1) < 0.01)
    x = jnp.where(far, z, -4)
    bend, twist = jnp.expm1((1 - alpha) * log_s), jnp.expm1((1 - beta) * log_s)
    excess = (twist + x * bend / (s - x)) / (s - x - x * bend)
    transform = jnp.where(classical, excess, jnp.where(far, transform * power / x, transform))
    gap = jnp.where(far, beta - alpha, 0)
    reciprocal_gamma = jnp.prod(gap + np.arange(8)) * jnp.exp(-lax.lgamma(gap + 8))
    known = jnp.where(classical, jnp.exp(x), jnp.where(far, -reciprocal_gamma / x, 0))

    integral = 2 * SPACING / jnp.pi * (jnp.exp(s) * transform * w).real.sum()
    return integral + known + jnp.where(beyond, residues, 0)
