"""Python functions as pytrees: the program is static, and whatever it closed over is a leaf."""

from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import Jaxpr, Literal


class Program:
    """A jaxpr that equals any other with the same equations, so that `jit` finds it in its cache."""

    def __init__(self, jaxpr: Jaxpr, results: Any) -> None:
        self.jaxpr, self.results = jaxpr, results
        names = {var: number for number, var in enumerate(jaxpr.invars)}

        def name(atom: Any) -> Hashable:
            if isinstance(atom, Literal):
                return atom.aval, np.asarray(atom.val).tobytes()
            return names.setdefault(atom, len(names))

        equations = tuple(
            (eqn.primitive, tuple(eqn.params.items()), tuple(map(name, [*eqn.invars, *eqn.outvars])))
            for eqn in jaxpr.eqns
        )
        self._key = (
            tuple(var.aval for var in jaxpr.invars),
            equations,
            tuple(map(name, jaxpr.outvars)),
            results,
        )
        self._hash = hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._key == other._key

    def __hash__(self) -> int:
        return self._hash


class Traced(eqx.Module):
    """A function traced once, for arguments of fixed shape and type."""

    program: Program = eqx.field(static=True)
    constants: list[Any]

    def __call__(self, *args: Any) -> Any:
        flat = jax.core.eval_jaxpr(self.program.jaxpr, [], *self.constants, *jax.tree.leaves(args))
        return jax.tree.unflatten(self.program.results, flat)

    def reads(self, position: int) -> bool:
        """Whether the function looks at one of its arguments."""
        jaxpr = self.program.jaxpr
        return jaxpr.invars[len(self.constants) + position] in _read_by(jaxpr.eqns, jaxpr.outvars)

    def hoisted(self) -> "Traced":
        """The same function, with all that does not depend on its arguments computed here and now."""
        jaxpr, count = self.program.jaxpr, len(self.constants)
        varying, early, late = set(jaxpr.invars[count:]), [], []
        for eqn in jaxpr.eqns:
            if varying.isdisjoint(_read_by([eqn], [])):
                early.append(eqn)
            else:
                late.append(eqn)
                varying.update(eqn.outvars)
        passed = [var for var in _read_by(late, jaxpr.outvars) if var not in varying]
        first = jaxpr.replace(invars=jaxpr.invars[:count], eqns=early, outvars=passed)
        second = jaxpr.replace(invars=[*passed, *jaxpr.invars[count:]], eqns=late)
        return Traced(Program(second, self.program.results), jax.core.eval_jaxpr(first, [], *self.constants))


def trace(function: Callable[..., Any], *examples: Any) -> Traced:
    # The lambda defeats JAX's cache by function identity, which would miss a changed global or closure.
    closed, results = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*examples)
    jaxpr = closed.jaxpr.replace(constvars=[], invars=[*closed.jaxpr.constvars, *closed.jaxpr.invars])
    return Traced(Program(jaxpr, jax.tree.structure(results)), list(closed.consts))


def _read_by(equations: Any, results: Any) -> dict[Any, None]:
    """The variables in use, as an ordered set."""
    atoms = [atom for eqn in equations for atom in eqn.invars] + list(results)
    return dict.fromkeys(atom for atom in atoms if not isinstance(atom, Literal))
