"""The paper's two schemes on its two examples in plain SciPy: the tests' oracle and the speed baseline."""

import time

import mpmath as mp
import numpy as np
import scipy.sparse as sp
from numpy import cos, exp, pi, sin
from scipy.sparse.linalg import splu
from scipy.special import gamma


def kernels(times, beta):
    """Alikhanov kernels, exact to float64: entry [n, k] multiplies u^k - u^(k-1) at step n."""
    steps = len(times) - 1
    table = np.zeros((steps + 1, steps + 1))
    decades = np.log10((times[-1] - times[0]) / np.diff(times).min())
    with mp.workdps(30 + 3 * int(decades)):  # the moments cancel to the cube of the shortest step
        t, beta = [mp.mpf(float(x)) for x in times], mp.mpf(beta)
        tau = [None] + [t[k] - t[k - 1] for k in range(1, steps + 1)]
        scale = mp.gamma(2 - beta)
        for n in range(1, steps + 1):
            lag = [t[n] - beta / 2 * tau[n] - t[k] for k in range(n)]
            once = [s ** (1 - beta) / scale for s in lag] + [0]
            twice = [w * s / (2 - beta) for w, s in zip(once, lag, strict=False)]
            row = [0] + [(once[k - 1] - once[k]) / tau[k] for k in range(1, n + 1)]
            for k in range(1, n):
                moment = twice[k - 1] - twice[k] - tau[k] / 2 * (once[k - 1] + once[k])
                b = 2 * moment / (tau[k] * (tau[k] + tau[k + 1]))
                row[k] -= b
                row[k + 1] += tau[k] / tau[k + 1] * b
            table[n, : n + 1] = [float(x) for x in row]
    return table


def a1(x, y, t):
    return exp(x + y) * (1 + cos(t))


def a2(x, y, t):
    return exp((x + y) * t) * (1 + t**1.5)


def weight(x, y):
    return exp(sin(x + y))


def operator_on_mode(x, y, t):
    """The continuous operator applied to sin(pi x) sin(pi y)."""
    c = (x * x + y * y) * t - pi**2 * (a1(x, y, t) + a2(x, y, t))
    drift = sin(x * y * t) * cos(pi * x) * sin(pi * y) + cos(x * y * t) * sin(pi * x) * cos(pi * y)
    return c * sin(pi * x) * sin(pi * y) + pi * drift


def matrix(x, y, h, t):
    """The discrete operator on interior nodes. The factor exp(-Cp t) of p cancels out of it."""
    ax, ay = a1(x, y, t), a2(x, y, t)
    scale = ax * ay / weight(x, y) / h**2
    east, west = (scale * weight(x + s, y) / a2(x + s, y, t) for s in (h / 2, -h / 2))
    north, south = (scale * weight(x, y + s) / a1(x, y + s, t) for s in (h / 2, -h / 2))
    centre = (x * x + y * y) * t - (east + west + north + south)
    p3 = (sin(x * y * t) - ax * (cos(x + y) - t)) / (2 * h)
    p4 = (cos(x * y * t) - ay * (cos(x + y) - 1)) / (2 * h)
    east, west, north, south = east + p3, west - p3, north + p4, south - p4
    north[:, -1] = south[:, 0] = 0
    m = x.size
    bands = [centre.ravel(), east.ravel()[:-m], west.ravel()[m:], north.ravel()[:-1], south.ravel()[1:]]
    return sp.diags(bands, [0, m, -m, 1, -1], format="csr")


def linear_solve(system, rhs, guess, method):
    if method == "lu":
        return splu(system.tocsc(), permc_spec="MMD_AT_PLUS_A").solve(rhs)
    import pyamg

    return pyamg.ruge_stuben_solver(system).solve(rhs, x0=guess, tol=1e-8, accel="bicgstab")


def run(alpha, grading, cells, steps, method="lu"):
    """Return (E1, seconds, final interior values). E1 is the largest H1 seminorm of the error."""
    wave = alpha > 1
    beta = alpha / 2 if wave else alpha
    theta, h = beta / 2, 1 / cells
    t = (np.arange(steps + 1) / steps) ** grading
    table = kernels(t, beta)
    x = np.arange(1, cells)[:, None] * h
    y = x.T
    mode = (sin(pi * x) * sin(pi * y)).ravel()
    u, v = mode.copy(), np.zeros_like(mode)
    du, dv = np.zeros((2, steps + 1, mode.size))
    identity = sp.identity(mode.size, format="csr")
    worst = seconds = 0.0
    for n in range(1, steps + 1):
        start = time.perf_counter()
        s = t[n] - theta * (t[n] - t[n - 1])
        op, forced, lead = matrix(x, y, h, s), operator_on_mode(x, y, s).ravel(), table[n, n]
        past = table[n, 1:n] @ du[1:n]
        if wave:
            shift = lead**2 / (1 - theta)
            rhs = gamma(alpha + 1) * mode - forced * (1 + s**alpha)
            rhs -= table[n, 1:n] @ dv[1:n] + lead * (past - v) / (1 - theta)
        else:
            shift = lead
            rhs = (gamma(alpha + 1) + s ** (1 - alpha) / gamma(2 - alpha)) * mode
            rhs -= forced * (1 + s + s**alpha) + past
        du[n] = linear_solve(shift * identity - (1 - theta) * op, rhs + op @ u, du[n - 1], method)
        u = u + du[n]
        if wave:
            dv[n] = (lead * du[n] + past - v) / (1 - theta)
            v = v + dv[n]
        seconds += time.perf_counter() - start
        values = (u + wave * t[n] * mode).reshape(x.size, -1)
        error = np.pad(values - mode.reshape(values.shape) * (1 + t[n] + t[n] ** alpha), 1)
        worst = max(worst, np.sqrt(sum((np.diff(error, axis=k) ** 2).sum() for k in (0, 1))))
    return worst, seconds, values
