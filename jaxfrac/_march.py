"""The march through time: one compiled scan over blocks of steps."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ._arrays import along, contract
from ._block import KEPT, Block, running_sum, solve_block
from ._checks import Check, Status, Verdict, float64_advice, judge
from ._linalg.solver import LinearSolver, Settings
from ._model import Model
from ._record import Saves
from ._step import Report, Scheme, State
from ._time.history import OVERLAP, Blocks, History
from ._time.mesh import mesh_check
from ._tracing import Traced


@dataclasses.dataclass(frozen=True)
class Plan:
    blocks: Blocks
    linear: Settings
    damped_steps: int
    progress: bool


class Result(NamedTuple):
    fields: Array  # padded, if sharded
    inflows: dict[str, Array]
    observed: Any
    iterations: Array
    residuals: Array
    verdict: Verdict
    peclet: Array | None


class _Carry(NamedTuple):
    state: State
    overlap: Array
    exponentials: Array
    fields: Array


@functools.partial(jax.jit, static_argnames="plan")
def march(model: Model, ts: Array, saves: Saves, observe: Traced | None, plan: Plan) -> Result:
    space, blocks, partition = model.space, plan.blocks, plan.linear.partition
    terms, capacities = model.memory()
    typical = jnp.stack([capacity.mean() for capacity in capacities])
    history = History(blocks, terms, ts, typical, plan.damped_steps)
    scheme = Scheme(model, capacities, LinearSolver(plan.linear, space.lines(ts[:2].mean())))
    schedule = saves.schedule(ts, blocks)
    initial = partition.place(jnp.broadcast_to(model.on_grid(model.initial), space.grid.shape))

    def on_grid(state: State, time: Array) -> Array:
        # The first row is the initial state as given. Boundary values need not even be defined then.
        first = time <= ts[0]
        later = space.whole(scheme.displacement(state, time - ts[0]), jnp.where(first, ts[1], time))
        return partition.place(jnp.where(first, initial, later))

    def advance(carry: _Carry, index: Array) -> tuple[_Carry, Any]:
        steps, weights = history.block(index)
        far = partition.place(contract(weights.read, carry.exponentials)) if blocks.exponentials else None
        block = Block(scheme, steps, weights.near, far, carry.state, carry.overlap)
        increments, reports = solve_block(block, progress=blocks.steps if plan.progress else None)
        decay = along(weights.decay, 0, carry.exponentials.ndim)
        exponentials = partition.place(decay * carry.exponentials + contract(weights.write, increments))

        states = running_sum(carry.state, increments)
        fields, observed = carry.fields, None
        if saves.most:
            slots, times, due = schedule.due(index, states)
            fields = fields.at[slots].add(partition.padded(jax.vmap(on_grid)(due, times)), mode="drop")
        if observe is not None:
            times = ts[jnp.minimum(steps.number, blocks.steps)]
            observed = jax.vmap(lambda state, time: observe(on_grid(state, time), time))(states[1:], times)
        finite = jnp.isfinite(states[1:]).all(range(1, states.ndim))
        carry = _Carry(states[-1], increments[-OVERLAP:], exponentials, partition.place(fields))
        return carry, (steps.time, finite, reports, observed)

    def segment(carry: _Carry, indices: Array) -> tuple[_Carry, Any]:
        keep_increments = jax.checkpoint_policies.save_only_these_names(KEPT)
        return lax.scan(jax.checkpoint(advance, policy=keep_increments, prevent_cse=False), carry, indices)

    u = space.unknowns(initial)
    state = partition.place(jnp.stack([u, jnp.zeros_like(u)]) if model.wave else u[None])
    stack = lambda count, field: partition.place(jnp.zeros((count, *field.shape), field.dtype))
    fields = stack(len(saves.times), partition.padded(initial))
    start = _Carry(state, stack(OVERLAP, state), stack(len(history.rates), state), fields)
    indices = jnp.arange(blocks.count).reshape(blocks.segments, -1)
    run = jax.checkpoint(segment, prevent_cse=False) if blocks.segments > 1 else segment
    end, rows = lax.scan(run, start, indices)
    times, finite, reports, observed = jax.tree.map(lambda x: x.reshape(-1, *x.shape[3:])[: blocks.steps], rows)

    if observe is not None:
        observed = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), observe(initial, ts[0]), observed)
    whole = end.fields[(slice(None), *map(slice, space.grid.shape))]
    inflows = jax.vmap(space.inflows)(whole, saves.times)
    checks = [mesh_check(ts), saves.check(ts), *blocks.checks(ts)]
    checks += _post_mortem(*lax.stop_gradient((model, ts[0], times, finite, reports)), plan.linear)
    message = "A Dirichlet value in `boundary` is not finite at one of the saved times. Check its formula."
    verdict = judge([*checks, Check(jnp.isfinite(end.fields).all(), message)])
    peclet = None if reports.peclet is None else reports.peclet.max()
    return Result(end.fields, inflows, observed, reports.iterations, reports.residual, verdict, peclet)


def _post_mortem(
    model: Model, start: Array, times: Array, finite: Array, reports: Report, settings: Settings
) -> list[Check]:
    """Every kind of failure ends in NaN. These checks look at the first step that did, and say why."""
    step = finite.argmin()
    time, survived = times[step], finite[step]
    converged = survived | ~(reports.residual[step] > settings.tolerance) | (model.space.grid.ndim == 1)
    runaway = (
        "The solution blows up near t = {value}, or the step there is too long for the `reaction`. "
        "End the mesh earlier, or take more steps."
    )
    overflow = (
        "The solution blows up or overflows near t = {value}. End the mesh earlier, rescale the problem, "
        "or make the first steps less short." + float64_advice()
    )
    return [
        *model.checks(time, time - start),
        Check(converged, f"The linear solve at t = {{value}} {settings.advice}", time, Status.NOT_CONVERGED),
        Check(~reports.runaway[step], runaway, time, Status.BLOW_UP),
        Check(survived, overflow, time, Status.BLOW_UP),
    ]
