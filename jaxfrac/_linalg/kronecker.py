"""Fast diagonalisation of the Kronecker sum nearest to a stencil.

The fit keeps all that varies along the first axis and averages over the others. In the eigenvectors of
those other axes it falls apart into one tridiagonal system per mode.
"""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .._arrays import along, pad
from .._sharding import Partition
from .._stencil import Line, Stencil
from .krylov import Preconditioner
from .tridiagonal import Tridiagonal, transposed

SINGLE = jnp.dtype(jnp.float32)
FFT_FROM = 200  # nodes; shorter lines are faster as a matrix product
LARGEST_MISFIT = 4.0  # the factor by which a weight may differ from its fit
LARGEST_DRIFT = 12.0  # the Péclet number, over the whole domain, of the flow that the fit leaves out


class Modes(eqx.Module):
    """The eigenvalues of a line, and the transforms to and from its eigenvectors; None stands for an FFT."""

    values: Array
    analysis: Array | None
    synthesis: Array | None

    def __init__(self, line: Line, allow_fft: bool) -> None:
        stencil, count = line.stencil, len(line.sizes)
        if line.has_sine_modes:
            angles = np.pi * np.arange(1, count + 1) / (count + 1)
            self.values = stencil.lower[0][0] * 4 * np.sin(angles / 2) ** 2
            self.analysis = self.synthesis = None
            if not (allow_fft and count >= FFT_FROM and _is_smooth(count + 1)):
                k = jnp.arange(1, count + 1)
                sines = jnp.sin(jnp.pi / (count + 1) * (k[:, None] * k % (2 * count + 2)))
                self.analysis = self.synthesis = (math.sqrt(2 / (count + 1)) * sines).astype(SINGLE)
            return
        root = jnp.sqrt(line.sizes / line.sizes.mean())
        apply = jnp.vectorize(lambda vector: root * stencil(vector / root), signature="(n)->(n)")
        vectors = jnp.linalg.eigh(apply(jnp.eye(count)))[1].T
        # Rayleigh quotients, since `eigh` blurs a zero eigenvalue by round-off times the largest.
        self.values = jnp.maximum((vectors * apply(vectors)).sum(1), 0)
        self.analysis, self.synthesis = (vectors * root).astype(SINGLE), (vectors / root).T.astype(SINGLE)

    def transform(self, field: Array, axis: int, inverse: bool, transpose: bool) -> Array:
        matrix = self.synthesis if inverse != transpose else self.analysis
        if matrix is None:
            count = field.shape[axis]
            spectrum = jnp.fft.rfft(pad(field, axis, 1, count + 1), axis=axis)
            return lax.slice_in_dim(spectrum.imag, 1, count + 1, axis=axis) * math.sqrt(2 / (count + 1))
        product = jnp.tensordot(field, matrix, (axis, 0 if transpose else 1), precision=lax.Precision.HIGHEST)
        return jnp.moveaxis(product, -1, axis)


class Separable(eqx.Module):
    """The fit: a tridiagonal operator along the first axis, plus a multiple of each other axis's line."""

    lower: Array
    upper: Array
    own: Array
    strengths: tuple[Array, ...]

    def __init__(self, stencil: Stencil, lines: tuple[Line, ...]) -> None:
        ndim = len(lines)

        def mean(field: Array, skip_ends: bool = False) -> Array:
            for axis in range(1, ndim):
                if field.shape[axis] > 1:
                    sizes = lines[axis].sizes * (~_open_ends(lines[axis]) if skip_ends else 1)
                    field = (field * along(sizes / sizes.sum(), axis, ndim)).sum(axis, keepdims=True)
            return jnp.broadcast_to(field, (len(lines[0].sizes), *field.shape[1:]))

        def strength(axis: int) -> Array:
            unit = lines[axis].stencil.lower[0] + lines[axis].stencil.upper[0]
            return mean((stencil.lower[axis] + stencil.upper[axis]) / along(unit, axis, ndim))

        self.lower, self.upper = mean(stencil.lower[0]), mean(stencil.upper[0])
        self.own = mean(stencil.own, skip_ends=True)  # the lines know what the boundaries add
        self.strengths = tuple(strength(axis) for axis in range(1, ndim))


def preconditioner(
    stencil: Stencil,
    scale: Array,
    lines: tuple[Line, ...],
    modes: tuple[Modes, ...],
    partition: Partition,
    transpose: bool,
) -> tuple[Preconditioner, Array]:
    """An approximate inverse of `stencil / unit`, and that unit."""
    ndim = len(lines)
    fit = Separable(stencil.divided(scale), lines)
    own = fit.own + sum(
        strength * along(basis.values, axis, ndim)
        for axis, (strength, basis) in enumerate(zip(fit.strengths, modes, strict=True), 1)
    )
    size = jnp.max(abs(fit.own) + abs(fit.lower) + abs(fit.upper))
    lower, upper, own = ((part / size).astype(SINGLE) for part in (fit.lower, fit.upper, own))
    factors = Tridiagonal(lower, upper, partition.slabs(own, -1), stencil.periodic[0])
    sweep = transposed(factors.solve) if transpose else factors.solve
    typical = scale.ravel()[0] if partition.mesh is None else scale.max()
    unscale = (typical / scale).astype(SINGLE)

    def transform(field: Array, inverse: bool) -> Array:
        field = partition.slabs(field, 0)
        for axis, basis in enumerate(modes, 1):
            field = basis.transform(field, axis, inverse, transpose)
        return partition.slabs(field, 0)

    def apply(residual: Array) -> Array:
        field = residual.astype(SINGLE) * (1 if transpose else unscale)
        field = partition.slabs(sweep(partition.slabs(transform(field, False), -1)), -1)
        return partition.place(transform(field, True)) * (unscale if transpose else 1)

    return Preconditioner(apply, SINGLE, window=4), size * typical


def fits(stencil: Stencil, scale: Array, lines: tuple[Line, ...]) -> Array:
    """Whether the fit is near enough to the stencil that it beats multigrid."""
    ndim, stencil = len(lines), stencil.divided(scale)
    fit = Separable(stencil, lines)
    lowers, uppers, own, floor = [fit.lower], [fit.upper], fit.own, jnp.zeros(())
    for axis, strength in enumerate(fit.strengths, 1):
        line = lines[axis]
        length = line.sizes.sum()
        lowers.append(strength * along(line.stencil.lower[0], axis, ndim))
        uppers.append(strength * along(line.stencil.upper[0], axis, ndim))
        own += strength * along(line.stencil.own, axis, ndim)
        # A sink matters only beside the slowest diffusion, and one on a boundary only by its cell's share.
        share = jnp.where(_open_ends(line), line.sizes / length, 1)
        floor += strength * (jnp.pi / length) ** 2 / along(share, axis, ndim)

    good = is_near(stencil.own + floor, own + floor)
    for axis in range(ndim):
        lower, upper = _ratio(stencil.lower[axis], lowers[axis]), _ratio(stencil.upper[axis], uppers[axis])
        good &= is_near(lower, 1) & is_near(upper, 1)
        good &= (abs(lower - upper) / (lower + upper)).sum(axis).max() < LARGEST_DRIFT / 2
    return good


def is_near(weight: Array, fitted: ArrayLike) -> Array:
    ratio = _ratio(weight, fitted)
    return ((ratio < LARGEST_MISFIT) & (ratio > 1 / LARGEST_MISFIT)).all()


def _ratio(weight: Array, fitted: ArrayLike) -> Array:
    return jnp.where(weight == fitted, 1, weight / fitted)


def _open_ends(line: Line) -> Array:
    """The unknowns that lie on a boundary."""
    return (line.stencil.lower[0] == 0) | (line.stencil.upper[0] == 0)


def _is_smooth(size: int) -> bool:
    """Whether an FFT of this size is fast."""
    for prime in (2, 3, 5, 7, 11, 13):
        while size % prime == 0:
            size //= prime
    return size == 1
