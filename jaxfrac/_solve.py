"""The one verb."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import NamedSharding
from jax.typing import ArrayLike

from ._alikhanov.history import Blocks
from ._alikhanov.march import Plan, march
from ._alikhanov.record import Saves
from ._base.arrays import as_count, epsilon, float_type, is_traced
from ._base.checks import Check, caution, enforce, float64_advice, judge
from ._base.sharding import Partition
from ._base.tracing import Traced, trace
from ._budget import require_room
from ._linalg.solver import Settings
from ._model.discrete import Model
from ._model.problem import Problem
from ._model.tuning import choose_preconditioner
from ._solution import Solution, Stats
from ._space.grid import Grid
from ._time.mesh import as_mesh

COARSE_GRID = (
    "The grid is too coarse for the flow: the cell Péclet number |v| h / D reaches {value}, and above 2 the "
    "solution can oscillate. Refine the grid, or pass upwind=True to Transport."
)


def solve(
    problem: Problem,
    grid: Grid,
    ts: ArrayLike,
    *,
    save_at: Any = None,
    observe: Callable[[Array, Array], Any] | None = None,
    history: str = "auto",
    history_tolerance: float = 1e-12,
    damped_steps: int = 0,
    checkpoint: bool = False,
    tolerance: float | None = None,
    max_iterations: int = 200,
    preconditioner: str = "auto",
    sharding: NamedSharding | None = None,
    progress: bool = False,
    throw: bool = True,
) -> Solution:
    """Solve `problem` on `grid`, stepping through the increasing times `ts`.

    Args:
        save_at: The times at which to keep the field, anywhere within `ts`. The default keeps every step.
        observe: A function `f(u, t)` of the field on the grid, kept at every time in `Solution.observed`.
        history: "direct" sums the whole past at each step, "fast" holds it in a sum of exponentials, and
            "auto" takes the cheaper.
        history_tolerance: The relative error of that sum of exponentials.
        damped_steps: How many steps, at the start and after each graded restart, are fully implicit.
            Two or three stop a jump in the data from ringing when α is near 1.
        checkpoint: Whether a gradient recomputes the march in segments, to save memory.
        tolerance: The relative error at which the iteration for a step's change stops. The default is
            1e-8, or 1e-5 in float32.
        max_iterations: The most iterations that a linear solve may take.
        preconditioner: "kronecker", "multigrid", or "auto" to choose from the coefficients.
        sharding: How one field is split across devices.
        progress: Whether to draw a progress bar, under `jit` too.
        throw: If false, a failure that depends on values gives NaN and a `stats.status`, not an error.
    """
    for name, value, kind in (("problem", problem, Problem), ("grid", grid, Grid)):
        if not isinstance(value, kind):
            raise TypeError(f"`{name}` must be a jaxfrac.{kind.__name__}: call solve(problem, grid, ts).")
    if preconditioner not in ("auto", "kronecker", "multigrid"):
        raise ValueError(
            f'`preconditioner` must be "auto", "kronecker" or "multigrid", not {preconditioner!r}.'
        )
    if checkpoint and history == "direct":
        raise ValueError(
            '`checkpoint` saves nothing with history="direct", which keeps every step. Use "fast".'
        )
    if tolerance is None:
        tolerance = max(1e-8, 80 * epsilon())
    tolerance = _as_tolerance(tolerance, "tolerance", epsilon())
    history_tolerance = _as_tolerance(history_tolerance, "history_tolerance", 0)
    max_iterations, damped_steps = (
        as_count(max_iterations, "max_iterations", 1),
        as_count(damped_steps, "damped_steps", 0),
    )

    times, model, partition = as_mesh(ts), Model(problem, grid), Partition.of(sharding, grid.ndim)
    blocks = Blocks.plan(times, history, history_tolerance, checkpoint)
    saves = Saves(save_at, times, blocks)
    require_room(model, blocks, saves, partition)
    if preconditioner == "auto":
        preconditioner = choose_preconditioner(model, times, partition)
    linear = Settings(preconditioner, tolerance, max_iterations, bool(throw), partition)
    result = march(
        model, times, saves, _observer(observe, grid), Plan(blocks, linear, damped_steps, bool(progress))
    )

    kept = enforce((result.fields, result.inflows, result.observed), result.verdict, throw, partition.mesh)
    if result.peclet is not None:
        kept = caution(
            kept, judge([Check(~(result.peclet > 2 + 1e-5), COARSE_GRID, result.peclet)]), partition.mesh
        )
    fields, inflows, observed = kept
    stats = Stats(result.iterations, result.residuals, result.verdict)
    return Solution(
        jnp.asarray(saves.times), stats, observed, grid, fields, inflows, saves.every_step, partition.mesh
    )


def _as_tolerance(value: Any, name: str, least: float) -> float:
    if is_traced(value):
        raise TypeError(
            f"`{name}` shapes the compiled program, so it cannot be traced. Pass a Python number."
        )
    if not least < value < 1:
        raise ValueError(f"`{name}` must lie between {least:.1g} and 1, not {value!r}.{float64_advice()}")
    return float(value)


def _observer(observe: Callable[[Array, Array], Any] | None, grid: Grid) -> Traced | None:
    if observe is None:
        return None
    try:
        return trace(observe, *(jax.ShapeDtypeStruct(shape, float_type()) for shape in (grid.shape, ())))
    except TypeError as error:
        raise TypeError(
            f"`observe` is called as f(u, t) and must return arrays, but failed: {error}"
        ) from error
