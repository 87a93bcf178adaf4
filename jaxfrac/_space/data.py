"""Data that are no plain function of place and time, as the user writes them."""

from collections.abc import Callable
from typing import Any

import equinox as eqx


class Nonlinear(eqx.Module):
    """A coefficient or boundary value `f(u, x, y, t)` that depends on the solution.

    In a `System`, `u` is the dict of all the fields at that point. Between two nodes `f` is read at the
    mean of their values, so a diffusivity may vanish at u = 0 and its front still moves.
    """

    f: Callable[..., Any]

    def __check_init__(self) -> None:
        if not callable(self.f):
            raise TypeError(f"Nonlinear takes a function such as f(u, x, t), not {self.f!r:.80}.")


class OfFields(Nonlinear):
    """A `Nonlinear` that knows the names of the system that it is part of."""

    names: tuple[str, ...] = eqx.field(static=True)


class Summand(eqx.Module):
    __array_ufunc__ = None  # makes NumPy's arrays defer to __radd__

    def __add__(self, other: Any) -> "FieldSum":
        return FieldSum((self, other))

    __radd__ = __add__


class Point(Summand):
    """A `source` or `initial` concentrated at the point `at`, a number or a tuple, which may be traced.

    Its integral over the true volume is `amount`: a number or, for a source, `f(t)`. It is shared among the
    nodes around it so that its centre of mass is `at`. Points add to each other and to any other field.
    """

    amount: Any
    at: Any


class FieldSum(Summand):
    parts: tuple[Any, Any]
