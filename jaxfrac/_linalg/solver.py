"""One linear solve: direct in 1D, otherwise iterated with whichever preconditioner suits the stencil."""

import dataclasses
import functools

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from .._arrays import any_in_batch
from .._checks import Check, Status, enforce, float64_advice, judge
from .._sharding import Partition
from .._stencil import Line, Stencil
from . import kronecker, multigrid
from .krylov import Outcome, iterate
from .tridiagonal import Tridiagonal, transposed


@dataclasses.dataclass(frozen=True)
class Settings:
    preconditioner: str  # "kronecker", "multigrid", or "auto" to choose at each solve
    tolerance: float
    max_iterations: int
    throw: bool
    partition: Partition

    @property
    def advice(self) -> str:
        other = ', pass preconditioner="multigrid"' if self.preconditioner != "multigrid" else ""
        return (
            f"did not reach `tolerance` ({self.tolerance:g}) within `max_iterations` ({self.max_iterations})"
            f". Raise either{other}, or take shorter steps.{float64_advice()}"
        )


class LinearSolver(eqx.Module):
    """Solves `stencil(x) = rhs`. `scale` is a field that leaves the stencil nearly self-adjoint if divided out."""

    settings: Settings = eqx.field(static=True)
    lines: tuple[Line, ...]
    modes: tuple[kronecker.Modes, ...]

    def __init__(self, settings: Settings, lines: tuple[Line, ...]) -> None:
        self.settings, self.lines = settings, lax.stop_gradient(lines)
        allow_fft = settings.partition.mesh is None  # an FFT would gather the field
        needed = self.lines[1:] if settings.preconditioner != "multigrid" else ()
        self.modes = tuple(kronecker.Modes(line, allow_fft) for line in needed)

    def solve(
        self, stencil: Stencil, scale: Array, rhs: Array, hint: Array | None = None, transpose: bool = False
    ) -> tuple[Array, Outcome]:
        """The solution, or NaN if it was not reached. `hint` is a guess at its direction."""
        matrix = transposed(stencil) if transpose else stencil
        if rhs.ndim == 1:
            parts = (jnp.broadcast_to(part, rhs.shape) for part in (*stencil.lower, *stencil.upper, stencil.own))
            factors = Tridiagonal(*parts, periodic=stencil.periodic[0])  # type: ignore[misc]
            x = transposed(factors.solve)(rhs) if transpose else factors.solve(rhs)
            return x, Outcome(jnp.int32(1), _largest(rhs - matrix(x), 0) / _largest(rhs))

        settings, size = self.settings, _largest(rhs)
        rhs = rhs / size  # so that float32 holds it, whatever the units or the scale of a loss

        def run(method: str) -> tuple[Array, Outcome]:
            if method == "kronecker":
                built = kronecker.preconditioner(stencil, scale, self.lines, self.modes, settings.partition, transpose)
            else:
                built = multigrid.preconditioner(stencil, scale, self.lines, settings.partition, transpose)
            preconditioner, unit = built
            scaled = lambda x: settings.partition.place(matrix(x) / unit)
            guess = jnp.zeros_like(rhs)
            if hint is not None:
                direction = hint / _largest(hint)
                length = jnp.sum(direction * rhs) / jnp.sum(direction * scaled(direction))
                guess = jnp.where(jnp.isfinite(length), length * direction, 0)
            x, outcome = iterate(scaled, preconditioner, rhs, guess, settings.tolerance, settings.max_iterations)
            return x * jnp.where(outcome.residual <= settings.tolerance, size / unit, jnp.nan), outcome

        if settings.preconditioner != "auto":
            return run(settings.preconditioner)
        rough = any_in_batch(~kronecker.fits(stencil, scale, self.lines))
        return lax.cond(rough, lambda: run("multigrid"), lambda: run("kronecker"))

    def solve_for_derivative(self, stencil: Stencil, scale: Array, rhs: Array) -> Array:
        """The solution as a linear function of `rhs`, which JAX can transpose and differentiate again."""

        def checked(_: object, rhs: Array, transpose: bool) -> Array:
            x, outcome = self.solve(stencil, scale, rhs, transpose=transpose)
            if rhs.ndim == 1 or not self.settings.throw:
                return x
            # JAX drops the adjoint's auxiliary output, so the report is made here. NaN that came in from
            # the loss or a failed forward solve passes through.
            check = Check(
                ~(outcome.residual > self.settings.tolerance),
                f"The {'adjoint' if transpose else 'tangent'} solve of a derivative {self.settings.advice}",
                status=Status.NOT_CONVERGED,
            )
            return enforce(x, judge([check]), mesh=self.settings.partition.mesh)

        forward, backward = (functools.partial(checked, transpose=flag) for flag in (False, True))
        return lax.custom_linear_solve(lambda x: stencil(x), rhs, forward, backward)


def _largest(field: Array, if_zero: float = 1.0) -> Array:
    largest = jnp.max(abs(field))
    return jnp.where(largest == 0, if_zero, largest)
