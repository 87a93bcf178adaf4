"""Quick looks at solutions and fits. Each function draws on `ax`, or on new axes, and returns them.

This module needs matplotlib: pip install "jaxfrac[plot]".
"""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jax.typing import ArrayLike

from ._base.extras import import_extra
from ._inverse.result import Fit
from ._solution import Solution
from ._space.grid import Grid

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["animation", "convergence", "field", "fit", "series"]


def field(
    solution: Solution | ArrayLike,
    t: float | None = None,
    *,
    grid: Grid | None = None,
    ax: "Axes | None" = None,
    **style: Any,
) -> "Axes":
    """The field at time `t`, by default the last: a curve in 1D, a map in 2D, and the middle plane in 3D.

    In place of a solution it takes node values with their `grid`. `style` goes to matplotlib.
    """
    ax = _axes(ax)
    if not isinstance(solution, Solution):
        if grid is None or np.shape(solution) != grid.shape:
            raise ValueError("Give a Solution, or an array of node values together with its `grid`.")
        _draw(ax, grid, np.asarray(solution), "", style)
        return ax
    t = _last_time(solution) if t is None else t
    values = solution.at(*np.meshgrid(*solution.grid.nodes, indexing="ij", sparse=True), t)
    label = f"t = {t:.3g}"
    _draw(ax, solution.grid, np.asarray(values), "u", {"label": label, **style})
    if solution.grid.ndim > 1:
        ax.set_title(label)
    return ax


def series(solution: Solution, *point: float, ax: "Axes | None" = None, **style: Any) -> "Axes":
    """The solution at one point, against time."""
    ax, times = _axes(ax), np.sort(solution.ts)
    ax.plot(times, solution.at(*point, times), **style)
    ax.set(xlabel="t", ylabel=f"u({', '.join(f'{x:g}' for x in point)}, t)")
    return ax


def animation(
    solution: Solution,
    path: str | os.PathLike[str] | None = None,
    *,
    fps: int = 15,
    ax: "Axes | None" = None,
    **style: Any,
) -> "Axes":
    """A frame for each saved time, on one scale. It is kept in `ax.animation`, and at `path` if given."""
    _last_time(solution)
    ax, grid, fields = _axes(ax), solution.grid, np.asarray(solution.us)
    low, high = fields.min(), fields.max()
    artist = _draw(
        ax, grid, fields[0], "u", style if grid.ndim == 1 else {"vmin": low, "vmax": high, **style}
    )
    if grid.ndim == 1:
        ax.update_datalim([(grid.nodes[0][0], low), (grid.nodes[0][-1], high)])
        ax.autoscale_view()

    def show(frame: int) -> None:
        (artist.set_ydata if grid.ndim == 1 else artist.set_array)(_plane(fields[frame]))
        ax.set_title(f"t = {solution.ts[frame]:.3g}")

    film = import_extra("matplotlib.animation", "plot").FuncAnimation(
        ax.figure, show, len(fields), interval=1000 / fps
    )
    ax.animation = film  # type: ignore[attr-defined]
    if path is not None:
        film.save(path, writer="pillow" if os.fspath(path).endswith(".gif") else None, fps=fps)
    return ax


def fit(
    result: Fit, x: ArrayLike | None = None, *, ax: "Sequence[Axes] | None" = None, **style: Any
) -> "tuple[Axes, Axes]":
    """The readings and the model against `x`, above the residuals. `ax` is a pair of axes.

    Further axes of the readings give a curve each. Pass the returned pair back in to compare fits.
    """
    if ax is not None and np.shape(ax) != (2,):  # type: ignore[arg-type]
        raise ValueError("`ax` must be a pair of axes: one for the fit, and one for its residuals.")
    if ax is None:
        ax = _pyplot().subplots(2, sharex=True, height_ratios=[3, 1], layout="constrained")[1]
    above, below = ax
    observed, predicted = (
        np.reshape(values, (len(np.atleast_1d(values)), -1)) for values in (result.observed, result.predicted)
    )
    places = np.arange(len(observed)) if x is None else np.asarray(x)
    if places.shape != (len(observed),):
        raise ValueError(f"`x` must hold one value for each of the {len(observed)} rows of readings.")
    order, is_first = np.argsort(places), not above.lines
    for k, (seen, model) in enumerate(zip(observed.T, predicted.T, strict=True)):
        (curve,) = above.plot(places[order], model[order], **style)
        curve.set_label("_" if k else style.get("label", "fit"))
        if is_first:
            colour = "black" if observed.shape[1] == 1 else curve.get_color()
            above.plot(places, seen, "o", color=colour, markersize=3.5, label=None if k else "observed")
        below.plot(places, seen - model, ".", color=curve.get_color())
    below.axhline(0, color="grey", linewidth=0.8)
    below.set_ylabel("residual")
    above.legend()
    return above, below


def convergence(
    counts: ArrayLike, errors: ArrayLike, *, label: str = "", ax: "Axes | None" = None, **style: Any
) -> "Axes":
    """Errors against numbers of steps or cells, with the order of the last two in the legend."""
    n, e = np.asarray(counts, float), np.asarray(errors, float)
    if n.ndim != 1 or n.shape != e.shape or len(n) < 2 or not ((n > 0) & (e > 0)).all():
        raise ValueError("`counts` and `errors` must be positive and of one length, at least 2.")
    ax, order = _axes(ax), np.log(e[-2] / e[-1]) / np.log(n[-1] / n[-2])
    ax.loglog(n, e, **{"marker": "o", "label": f"{label}{', ' * bool(label)}order {order:.2f}", **style})
    ax.set_xticks(n, [f"{count:g}" for count in n])
    ax.set_xticks([], minor=True)
    ax.set(xlabel="steps or cells", ylabel="error")
    ax.legend()
    return ax


def _pyplot() -> Any:
    return import_extra("matplotlib.pyplot", "plot")


def _axes(ax: "Axes | None") -> "Axes":
    return _pyplot().subplots(layout="constrained")[1] if ax is None else ax


def _last_time(solution: Solution) -> float:
    if solution.ts.ndim != 1 or not len(solution.ts):
        raise ValueError("To be drawn, a Solution must have saved fields and must not be a batch.")
    return float(solution.ts.max())


def _plane(values: np.ndarray) -> np.ndarray:
    return (values[:, :, values.shape[2] // 2] if values.ndim == 3 else values).T


def _draw(ax: "Axes", grid: Grid, values: np.ndarray, name: str, style: dict[str, Any]) -> Any:
    ax.set_xlabel("x" if grid.geometry == "cartesian" else "r")
    if grid.ndim == 1:
        ax.set_ylabel(name)
        return ax.plot(grid.nodes[0], values, **style)[0]
    x, y = grid.nodes[:2]
    image = ax.pcolormesh(x, y, _plane(values), **{"shading": "gouraud", **style})
    ax.set(ylabel="y", aspect="equal" if 0.2 < np.ptp(x) / np.ptp(y) < 5 else "auto")
    ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.04, 1)), label=name)
    return image
