"""The equation to solve."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx

from .._space.boundaries import Condition, Dirichlet, check_boundary
from .._space.operator import Operator
from .._time.derivative import Derivative


class Problem(eqx.Module):
    """`derivative(u) = operator(u) + source + reaction(u, x, y, t)`, starting from `initial`.

    A field is a number, an array of node values, or a function of one point: `f(x, y, t)` in 2D, and
    without `t` for `initial` and `initial_velocity`. `boundary` is one condition, or a dict with keys such
    as "x-", "x+" and "y"; a side left out is `Dirichlet(0)`.

    Without `initial_velocity` the order α lies in (0, 1]. With it this is a wave, with α in (1, 2];
    if the velocity is zero, α may lie anywhere in (0, 2], so that a fit can cross α = 1.
    """

    derivative: Derivative
    operator: Operator
    initial: Any = 0.0
    source: Any = 0.0
    initial_velocity: Any = None
    boundary: Condition | Mapping[str, Condition] = eqx.field(default_factory=Dirichlet)
    reaction: Callable[..., Any] | None = None

    def __check_init__(self) -> None:
        if not isinstance(self.derivative, Derivative):
            raise TypeError(
                f"`derivative` must be Caputo(alpha) or a sum of those, not {self.derivative!r:.80}."
            )
        if not isinstance(self.operator, Operator):
            raise TypeError(f"`operator` must be Elliptic(...) or Transport(...), not {self.operator!r:.80}.")
        if not (self.reaction is None or callable(self.reaction)):
            raise TypeError(
                "`reaction` must be a function such as f(u, x, t). Give a fixed term as `source`."
            )
        check_boundary(self.boundary)
