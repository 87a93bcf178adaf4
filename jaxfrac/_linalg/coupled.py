"""A preconditioner for several fields that are coupled node by node, however stiffly.

A field that does not move is eliminated exactly, and one that is left alone has its usual preconditioner.
Several that move are fitted by one Kronecker sum with a small block for each node, which keeps the coupling
whole. Where that cannot suit each field's own boundaries or a rough medium, their own solves mend the rest.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base.arrays import along, negligible
from .._base.stencil import Box, Line, Stencil
from .._base.xla import reduce_together
from . import kronecker
from .krylov import Map, Preconditioner
from .solver import LinearSolver
from .tridiagonal import BLOCKS, Tridiagonal, transposed

Coupling = dict[tuple[int, int], Array]  # how the second field's value enters the first one's equation


class Matrix(NamedTuple):
    """The stencil of each field that moves, on its own box, plus the coupling on the box around them all."""

    stencils: dict[int, Stencil]
    scales: dict[int, Array]  # that leave each stencil nearly self-adjoint if divided out
    coupling: Coupling


class Coupled(eqx.Module):
    """It acts on a stack of fields, each of which is zero outside its box."""

    solvers: dict[int, LinearSolver]  # of the fields that move
    boxes: tuple[Box, ...] = eqx.field(static=True)
    alike: bool = eqx.field(static=True)  # whether one set of modes suits the boundaries of them all

    def fits(self, matrix: Matrix) -> Array:
        matrix = self._without_still(matrix)[0]
        each = [kronecker.fits(self._alone(matrix, f), solver.lines) for f, solver in self.solvers.items()]
        return jnp.stack(each).all()

    def preconditioner(self, matrix: Matrix, method: str, transpose: bool) -> Preconditioner:
        if len(self.boxes) == 1 and self.solvers:
            own = self._own(matrix, 0, method, transpose)
            return Preconditioner(lambda rhs: own.apply(rhs[0])[None], own.unit, own.dtype, own.window)
        diagonal = matrix.coupling[0, 0]
        unit, ndim = reduce_together(lax.max, negligible(), abs(diagonal.real))[0], diagonal.ndim
        reduced, eliminated = self._without_still(matrix)
        moving = self._moving(reduced, method, transpose)
        entry = lambda coupling, f, g: coupling[g, f] if transpose else coupling[f, g]

        def apply(rhs: Array) -> Array:
            rest = dict(enumerate(rhs))
            shares = {}
            for still, coupling in eliminated:
                shares[still] = rest.pop(still) / coupling[still, still]
                rest = {f: part - entry(coupling, f, still) * shares[still] for f, part in rest.items()}
            found = dict(zip(rest, moving(jnp.stack(list(rest.values()))), strict=True)) if rest else {}
            for still, coupling in reversed(eliminated):
                pull = sum(entry(coupling, still, g) * x for g, x in found.items())
                found[still] = shares[still] - pull / coupling[still, still]
            return (unit * jnp.stack([found[f] for f in sorted(found)])).astype(rhs.dtype)

        is_single = ndim > 1 and method == "kronecker" and self.solvers
        return Preconditioner(
            apply, unit, kronecker.SINGLE if is_single else diagonal.dtype, 4 if is_single else 8
        )

    def _without_still(self, matrix: Matrix) -> tuple[Matrix, list[tuple[int, Coupling]]]:
        """The Schur complement, and the coupling as it was when each still field left."""
        coupling, eliminated = matrix.coupling, []
        for still in (f for f in range(len(self.boxes)) if f not in self.solvers):
            eliminated.append((still, coupling))
            coupling = {
                (f, g): entry - coupling[f, still] * (coupling[still, g] / coupling[still, still])
                for (f, g), entry in coupling.items()
                if still not in (f, g)
            }
        return matrix._replace(coupling=coupling), eliminated

    def _alone(self, matrix: Matrix, f: int) -> Stencil:
        return matrix.stencils[f].shifted(self.boxes[f].crop(matrix.coupling[f, f])).divided(matrix.scales[f])

    def _own(self, matrix: Matrix, f: int, method: str, transpose: bool) -> Preconditioner:
        """For one field on its box, with the others held at zero."""
        inner = self.solvers[f].preconditioner(self._alone(matrix, f), method, transpose)
        typical = matrix.scales[f].ravel()[0]
        if matrix.scales[f].size == 1:
            return Preconditioner(inner.apply, inner.unit * typical, inner.dtype, inner.window)
        rows = (typical / matrix.scales[f]).astype(inner.dtype)
        apply = (lambda rhs: rows * inner.apply(rhs)) if transpose else (lambda rhs: inner.apply(rows * rhs))
        return Preconditioner(apply, inner.unit * typical, inner.dtype, inner.window)

    def _moving(self, matrix: Matrix, method: str, transpose: bool) -> Map:
        fields = sorted(self.solvers)
        boxes = [self.boxes[f] for f in fields]
        together = self._together(matrix, transpose) if len(fields) > 1 else None
        if together and self.alike and (method == "kronecker" or len(boxes[0].shape) == 1):
            return together
        inverses = [self._own(matrix, f, method, transpose).inverse for f in fields]

        def apart(rhs: Array) -> Array:
            rows = zip(boxes, inverses, rhs, strict=True)
            return jnp.stack([box.embed(inverse(box.crop(part))) for box, inverse, part in rows])

        def product(x: Array) -> Array:
            rows = []
            for f, box, own in zip(fields, boxes, x, strict=True):
                coupled = sum(matrix.coupling[f, g] * other for g, other in zip(fields, x, strict=True))
                rows.append(box.embed(matrix.stencils[f](box.crop(own)) + box.crop(jnp.asarray(coupled))))
            return jnp.stack(rows)

        def both(rhs: Array) -> Array:
            assert together is not None
            x = together(rhs)
            return x + apart(rhs - (transposed(product) if transpose else product)(x))

        return both if together else apart

    def _together(self, matrix: Matrix, transpose: bool) -> Map:
        fields = sorted(self.solvers)
        common, lines, modes, wraps = self._common(matrix)
        partition, ndim = self.solvers[fields[0]].settings.partition, len(lines)
        places = np.arange(common.starts[0], common.stops[0])
        lower, upper, own, scales = [], [], [], []
        for f in fields:
            box = self.boxes[f]
            scales.append(common.crop(box.extend(matrix.scales[f], 1)))
            stencil = jax.tree.map(lambda x, box=box: common.crop(box.extend(x)), matrix.stencils[f])
            fit = kronecker.Separable.nearest(stencil.divided(scales[-1]), lines)
            mean = lambda g, f=f: kronecker.across_lines(
                common.crop(matrix.coupling[f, g]) / scales[-1], common.shape
            )
            inside = along((places >= box.starts[0]) & (places < box.stops[0]), 0, ndim)
            row = [
                jnp.where(inside, mean(g) + (fit.in_modes(modes) if g == f else 0), float(g == f))
                for g in fields
            ]
            own.append(jnp.stack(jnp.broadcast_arrays(*row), 1))
            for weights, weight in ((lower, fit.lower), (upper, fit.upper)):
                weights.append(jnp.stack([jnp.where(inside & (g == f), weight, 0) for g in fields], 1))
        blocks = (jnp.stack(rows, 1) for rows in (lower, upper, own))
        factors = Tridiagonal(next(blocks), next(blocks), next(blocks), wraps, BLOCKS)
        sweep = transposed(factors.solve) if transpose else factors.solve

        def transform(field: Array, inverse: bool) -> Array:
            return (
                kronecker.to_modes(field.astype(kronecker.SINGLE), modes, partition, inverse, transpose)
                if modes
                else field
            )

        def solve(rhs: Array) -> Array:
            keep = lambda f, x: self.boxes[f].embed(self.boxes[f].crop(x))
            units = [scale.ravel()[scale.size // 2] for scale in scales]
            parts = [common.crop(keep(f, part)) for f, part in zip(fields, rhs, strict=True)]
            rows = [unit / scale for unit, scale in zip(units, scales, strict=True)]
            parts = [
                transform(part if transpose else part * row, False)
                for part, row in zip(parts, rows, strict=True)
            ]
            weights = along(1 / jnp.stack(units), 1, ndim + 2)
            stack = jnp.stack(parts, 1)[:, :, None].astype(factors.inverse_pivots.dtype)
            stack = weights * sweep(stack) if transpose else sweep(weights * stack)
            size = abs(
                factors.inverse_pivots[len(places) // 2, 0, 0].ravel()[0].real
            )  # keeps float32 in range
            parts = [transform(stack[:, k, 0] * (1 / size), True) * size for k in range(len(fields))]
            return jnp.stack(
                [
                    keep(f, common.embed(x * row if transpose else x))
                    for f, x, row in zip(fields, parts, rows, strict=True)
                ]
            )

        return solve

    def _common(self, matrix: Matrix) -> tuple[Box, tuple[Line, ...], list[kronecker.Modes], bool]:
        """Across the first axis, the boundaries of the field that is held the most: stiff coupling holds all."""
        fields, within = sorted(self.solvers), self.boxes[0].within
        leaders = [min(fields, key=lambda f: self.boxes[f].shape[axis]) for axis in range(len(within))]
        ends = [(self.boxes[f].starts[axis], self.boxes[f].stops[axis]) for axis, f in enumerate(leaders)]
        lines = [self.solvers[f].lines[axis] for axis, f in enumerate(leaders)]
        wraps = all(stencil.periodic[0] for stencil in matrix.stencils.values())
        if not wraps:
            ends[0] = 0, within[0]
            lines[0] = Line(lines[0].stencil, jnp.ones(within[0]), False)
        modes = [self.solvers[f].modes[axis] for axis, f in enumerate(leaders[1:])]
        return Box(*zip(*ends, strict=True), within), tuple(lines), modes, wraps  # type: ignore[call-arg]
