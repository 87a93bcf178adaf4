"""The Caputo derivative of sampled data."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from .._base.arrays import as_real, as_scalar, contract
from .._base.checks import Check, enforce, judge
from .kernels import Step, increment_weights, shrinks, step_moments
from .mesh import as_mesh, mesh_check
from .moments import Moments


def caputo_derivative(values: ArrayLike, ts: ArrayLike, alpha: ArrayLike) -> Float[Array, "steps ..."]:
    """The Caputo derivative of order 0 < α ≤ 1 of `values`, sampled at `ts`, at each of `ts[1:]`.

    Time is the first axis of `values`. The data are taken as piecewise quadratic, so the error is of
    order 3 − α for smooth data, on any mesh. It is differentiable in all three arguments.
    """
    times, order, samples = as_mesh(ts), as_scalar(alpha, "alpha"), as_real(values, "values")
    if samples.shape[:1] != times.shape:
        raise ValueError(
            f"`values` has shape {samples.shape}, but its first axis must match `ts`, of length {len(times)}."
        )
    checks = [
        mesh_check(times),
        Check((order > 0) & (order <= 1), "`alpha` must lie in (0, 1], not {value}.", order),
        Check((abs(samples) < jnp.inf).all(), "`values` holds NaN or infinity. Drop those samples."),
    ]
    return enforce(_derivative(samples, times, order), judge(checks))


@jax.jit
def _derivative(values: Array, ts: Array, order: Array) -> Array:
    increments, widths = jnp.diff(values, axis=0), jnp.diff(ts)
    k = jnp.arange(len(widths))

    @jax.checkpoint
    def at_end_of(step: Step) -> Array:
        mean, tilt = step_moments(ts, step, order, None)
        looks_back = (shrinks(widths) | (k == step.position)) & (k > 0)
        return contract(increment_weights(Moments(mean, tilt * (len(k) > 1)), widths, looks_back), increments)

    return lax.map(at_end_of, Step(k, ts[:-1], widths, jnp.zeros_like(widths)), batch_size=min(len(k), 256))
