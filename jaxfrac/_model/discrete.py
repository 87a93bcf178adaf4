"""A problem on one grid, as a pytree of arrays: what crosses into compiled code."""

import functools
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._base.arrays import as_scalar, is_zero
from .._base.checks import Check, require
from .._base.tracing import Traced
from .._base.xla import everywhere
from .._space.assembly import Space, System
from .._space.axis import NAMES
from .._space.fields import Field, evaluate, point_formula
from .._space.grid import Grid, axes_of
from .._space.sampler import Checks, Sampler
from .._time.derivative import factor_check, order_check, tempering_check
from .problem import Problem


class Term(eqx.Module):
    factor: Any
    alpha: Any
    tempering: Any  # None if known to be zero
    capacity: Field

    def checks(self, wave: bool) -> list[Check]:
        checks = [factor_check(self.factor), order_check(self.alpha, wave)]
        if self.tempering is None:
            return checks
        refusal = "The wave scheme has no `tempering`. Set it to 0, or drop `initial_velocity` if α ≤ 1."
        return [*checks, Check(self.tempering == 0, refusal) if wave else tempering_check(self.tempering)]


class Model(eqx.Module):
    space: Space
    terms: tuple[Term, ...]
    initial: Field
    velocity: Field | None
    source: Field
    reaction: Traced | None

    def __init__(self, problem: Problem, grid: Grid) -> None:
        self.space = Space(problem.operator, problem.boundary, grid)
        self.initial = Field(problem.initial, "initial", grid, timed=False)
        self.source = Field(problem.source, "source", grid)
        self.velocity = self.reaction = None
        if problem.initial_velocity is not None:
            self.velocity = Field(problem.initial_velocity, "initial_velocity", grid, timed=False)
        if problem.reaction is not None:
            self.reaction = point_formula(problem.reaction, "reaction", ["u", *NAMES[: grid.ndim], "t"])
        self.terms = tuple(
            Term(
                as_scalar(factor, "factor"),
                as_scalar(term.alpha, "alpha"),
                None if is_zero(term.tempering) else as_scalar(term.tempering, "tempering"),
                Field(term.capacity, "capacity", grid, timed=False),
            )
            for factor, term in problem.derivative.terms
        )
        if self.wave and len(self.terms) > 1:
            raise ValueError(
                "The wave scheme takes one Caputo term, not a sum. Use a single term, or drop "
                "`initial_velocity` if every order is at most 1."
            )
        require(*(check for term in self.terms for check in term.checks(self.wave)))

    @property
    def wave(self) -> bool:
        return self.velocity is not None

    def on_grid(self, field: Field, checks: Checks | None = None) -> Array:
        return Sampler(axes_of(self.space.grid), checks=checks).nodes(field)

    def system(self, time: Array, elapsed: Array, checks: Checks | None = None) -> System:
        ramp = None if self.velocity is None else (elapsed, self.velocity)
        return self.space.system(time, self.source, ramp, checks)

    def capacities(self, checks: Checks | None = None) -> list[Array]:
        """Each term's factor times its capacity, on the unknowns."""
        sample = Sampler(self.space.axes, checks=checks)
        return [term.factor * sample.nodes(term.capacity) for term in self.terms]

    def checks(self, time: Array, elapsed: Array) -> list[Check]:
        """All that the input must satisfy, with the fields sampled at one time."""
        fields: Checks = {}
        sample, initial = Sampler(self.space.axes, checks=fields), self.on_grid(self.initial, fields)
        capacities = self.capacities(fields)
        good = functools.reduce(jnp.logical_and, [part >= 0 for part in capacities], sum(capacities) > 0)
        message = (
            "`capacity` must be positive everywhere. In a sum it may be zero where another term's is not."
        )
        later = [Check(everywhere(good), message)]
        if self.velocity is not None:
            still, alpha = everywhere(self.on_grid(self.velocity, fields) == 0), self.terms[0].alpha
            message = (
                "`alpha` must lie in (1, 2] when `initial_velocity` is not zero, but is {value}. "
                "For sub-diffusion leave `initial_velocity` out."
            )
            later.append(Check((alpha > 1) | still, message, alpha))
        self.system(time, elapsed, fields)
        if self.reaction is not None:
            rate = evaluate(self.reaction, [self.space.unknowns(initial), *sample.points, time])
            message = (
                "`reaction` is not finite on the initial state at t = {value}. Check its formula for NaN."
            )
            later.append(Check(everywhere(jnp.isfinite(rate)), message, time))
        return [*(check for term in self.terms for check in term.checks(self.wave)), *fields.values(), *later]
