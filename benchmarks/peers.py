"""Baselines other than the paper's: pycaputo, and a NumPy loop on the column."""

import functools
import time

import numpy as np
import scipy.sparse as sp
from pycaputo.controller import GivenStepController
from pycaputo.derivatives import CaputoDerivative
from pycaputo.events import StepCompleted
from pycaputo.fode.caputo import PECE, Trapezoidal
from pycaputo.stepping import evolve
from scipy.linalg import solve_banded
from scipy.special import gamma

from . import reference


def pycaputo(cells, steps, grading, alpha=0.5):
    """Example 1 at t = 1 and the seconds spent stepping, by the trapezoidal method with sparse LU."""
    x = np.arange(1, cells)[:, None] / cells
    mode = (np.sin(np.pi * x) * np.sin(np.pi * x.T)).ravel()

    @functools.lru_cache(1)
    def system(t):
        forcing = (gamma(alpha + 1) + t ** (1 - alpha) / gamma(2 - alpha)) * mode
        forcing -= reference.operator_on_mode(x, x.T, t).ravel() * (1 + t + t**alpha)
        return reference.matrix(x, x.T, 1 / cells, t), forcing

    class WithSparseLU(Trapezoidal):
        def solve(self, t, y0, c, r):
            matrix, forcing = system(float(t))
            return reference.linear_solve(sp.identity(mode.size) - c[0] * matrix, r + c * forcing, y0, "lu")

    widths = np.diff(np.linspace(0, 1, steps + 1) ** grading)
    method = WithSparseLU(
        ds=(CaputoDerivative(alpha),) * mode.size,
        control=GivenStepController(tstart=0.0, tfinal=1.0, nsteps=steps, timesteps=widths),
        source=lambda t, y: system(float(t))[0] @ y + system(float(t))[1],
        source_jac=None,
        y0=(mode,),
    )
    start = time.perf_counter()
    events = [event for event in evolve(method, dtinit=widths[0]) if isinstance(event, StepCompleted)]
    seconds = time.perf_counter() - start
    assert abs(events[-1].t - 1) < 1e-9
    return np.pad(events[-1].y.reshape(x.size, -1), 1), seconds


def extrapolated(cells, steps, grading, in_time_too):
    """Richardson's rule on two grids, of which the coarser has half the steps if asked."""
    (coarse, first), (fine, second) = (
        pycaputo(cells, steps // (1 + in_time_too), grading),
        pycaputo(2 * cells, steps, grading),
    )
    return (4 * fine[::2, ::2] - coarse) / 3, first + second


def ode(method, rate, orders, start, velocity, ts):
    """The last state and the seconds taken. The implicit method gets the Jacobian, and Newton's method."""
    source = lambda t, y: np.array(rate(*y))
    jacobian = lambda y: np.array(rate(*(y[:, None] + 1e-30j * np.eye(len(y))))).imag / 1e-30

    class WithNewton(Trapezoidal):
        def solve(self, t, y, c, r):
            for _ in range(30):
                change = np.linalg.solve(np.eye(len(y)) - c[:, None] * jacobian(y), r + c * source(t, y) - y)
                y = y + change
                if (abs(change) <= 1e-6 * abs(y)).all():
                    break
            return y

    kind, options = (
        (PECE, {"corrector_iterations": 1}) if method == "PECE" else (WithNewton, {"source_jac": None})
    )

    class Unchecked(kind):
        def __post_init__(self):
            """pycaputo's check of its input fails on any initial velocity that is a vector."""

    stepper = Unchecked(
        ds=tuple(map(CaputoDerivative, orders)),
        control=GivenStepController(tstart=0.0, tfinal=ts[-1], nsteps=len(ts) - 1, timesteps=np.diff(ts)),
        source=source,
        y0=(np.array(start), *([np.array([v or 0.0 for v in velocity])] if velocity else [])),
        **options,
    )
    begun, last = time.perf_counter(), np.full(len(start), np.nan)
    with np.errstate(all="ignore"):
        for event in evolve(stepper, dtinit=ts[1]):
            if not isinstance(event, StepCompleted) or not np.isfinite(event.y).all():
                return np.nan * last, time.perf_counter() - begun
            last = event.y
    return last, time.perf_counter() - begun


def column(ts, table, alpha, cells):
    """`D^α u = u_xx / 20 − u_x` on (0, 3) with a pulse until t = 2, given the table of kernels."""
    h, theta = 3 / cells, alpha / 2
    lower, upper = np.full(cells, 0.05 / h**2 + 0.5 / h), np.full(cells, 0.05 / h**2 - 0.5 / h)
    lower[-1], upper[-1] = 0.1 / h**2 + 1 / h, 0
    bands = (1 - theta) * np.stack([-np.roll(upper, 1), lower + upper, -np.roll(lower, -1)])
    diagonal = bands[1].copy()
    us, increments = np.zeros((len(ts), cells + 2)), np.zeros((len(ts), cells))
    for n in range(1, len(ts)):
        u = us[n - 1]
        u[0] = ts[n] - theta * (ts[n] - ts[n - 1]) < 2
        rhs = lower * (u[:-2] - u[1:-1]) + upper * (u[2:] - u[1:-1]) - table[n, 1:n] @ increments[1:n]
        bands[1] = diagonal + table[n, n]
        increments[n] = solve_banded((1, 1), bands, rhs, check_finite=False)
        us[n, 1:-1] = u[1:-1] + increments[n]
    return us[:, 1:-1]


def column_kernels(ts, alpha):
    """The kernels in closed form. They lose digits on steep meshes, but are what a script would use."""
    tau, rows = np.diff(ts), np.arange(len(ts) - 1)[:, None]
    lag = np.maximum((ts[1:] - alpha / 2 * tau)[:, None] - ts, 0)
    once = lag ** (1 - alpha) / gamma(2 - alpha)
    table = -np.diff(once) / tau
    moment = -np.diff(once * lag) / (2 - alpha) - tau / 2 * (once[:, :-1] + once[:, 1:])
    moment = np.where((rows > rows.T) & (tau > 1e-3 * lag[:, 1:]), moment, 0)
    for k in range(len(tau) - 1):
        other = k - 1 if tau[k] > 1.75 * tau[k + 1] else k + 1
        b = (other - k) * 2 * moment[:, k] / (tau[k] + tau[other])
        table[:, k] -= b / tau[k]
        table[:, other] += b / tau[other]
    return np.pad(table, [(1, 0), (1, 0)])
