"""Checks on values, which raise the same message whether the values are known or traced."""

import contextlib
import contextvars
import enum
import functools
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.extend.core import get_opaque_trace_state
from jax.sharding import Mesh, PartitionSpec

from .arrays import float_type, is_traced

Tree = TypeVar("Tree")
PREFIX = "jaxfrac: "  # marks our message inside the error that JAX wraps around it


class Status(enum.IntEnum):
    OK = 0
    BAD_INPUT = 1
    NOT_CONVERGED = 2
    BLOW_UP = 3


class Check(NamedTuple):
    """A condition that must hold. The message may show `value` as `{value}`."""

    holds: Any
    message: str
    value: Any = 0.0
    status: Status = Status.BAD_INPUT

    @classmethod
    def each(cls, holds: Any, message: str, values: Any) -> "Check":
        """A condition on every one of `values`. The message may show the first that fails."""
        if holds.size == 0:
            return cls(True, message)
        if holds.size == 1:
            return cls(holds.reshape(()), message, values.reshape(()))
        xp: Any = jnp if is_traced((holds, values)) else np
        holds, values = xp.broadcast_arrays(holds, values)
        return cls(holds.all(), message, values.ravel()[holds.argmin()])


class Verdict(eqx.Module):
    """The first of some checks that failed, counted from one; zero if all held."""

    index: Array
    value: Array
    outcomes: tuple[tuple[Status, str], ...] = eqx.field(static=True)

    @property
    def status(self) -> Array:
        return jnp.asarray([int(status) for status, _ in self.outcomes])[self.index]

    def failure(self) -> tuple[Status, str]:
        """The status and message of the first member of a batch that failed."""
        index, value = (np.ravel(x) for x in np.broadcast_arrays(self.index, self.value))
        member = np.argmax(index > 0)
        status, message = self.outcomes[index[member]]
        return status, message.replace("{value}", f"{value[member]:.6g}")

    def throw(self, prefix: str = "") -> None:
        status, message = self.failure()
        if status != Status.OK:
            raise (ValueError if status == Status.BAD_INPUT else RuntimeError)(prefix + message)

    def warn(self) -> None:
        if np.any(self.index):
            warnings.warn(self.failure()[1], RuntimeWarning, stacklevel=6)


def judge(checks: Sequence[Check]) -> Verdict:
    xp: Any = jnp if is_traced([(check.holds, check.value) for check in checks]) else np
    index, value = np.int32(0), np.zeros((), float_type())
    for number, check in reversed(list(enumerate(checks, 1))):
        index = xp.where(check.holds, index, np.int32(number))
        value = xp.where(check.holds, value, xp.asarray(check.value, float_type()))
    outcomes = (Status.OK, "ok"), *((check.status, check.message) for check in checks)
    return Verdict(index, value if xp is np else lax.stop_gradient(value), outcomes)  # type: ignore[arg-type]


def require(*checks: Check) -> None:
    """Raise now for those checks whose outcome is known. The caller enforces the traced ones later."""
    judge([check for check in checks if not is_traced((check.holds, check.value))]).throw()


@contextlib.contextmanager
def naming(label: str) -> Iterator[None]:
    """Puts `label` before the message of any bad input."""
    try:
        yield
    except (TypeError, ValueError) as error:
        if type(error) not in (TypeError, ValueError) or not label:
            raise
        raise type(error)(label + str(error)) from error


class Held(NamedTuple):
    """Verdicts that a program returns, where it would have called the host to report them."""

    errors: list[Verdict]
    warnings: list[Verdict]


_holder: contextvars.ContextVar[tuple[Held, Any] | None] = contextvars.ContextVar("holder", default=None)


@contextlib.contextmanager
def holding_back() -> Iterator[Held]:
    """Collects traced verdicts. Those inside a further `jit` or `vmap` cannot get out, and still report."""
    held = Held([], [])
    token = _holder.set((held, get_opaque_trace_state()))
    try:
        yield held
    finally:
        _holder.reset(token)


def held_back() -> Held | None:
    holder = _holder.get()
    return holder[0] if holder and holder[1] == get_opaque_trace_state() else None


def enforce(tree: Tree, verdict: Verdict, throw: bool = True, mesh: Mesh | None = None) -> Tree:
    """`tree`, if the verdict is good. Otherwise raise or, without `throw`, return NaN in its place."""
    if not is_traced(verdict.index):
        if not np.any(verdict.index):
            return tree
        if throw:
            verdict.throw()
    if throw and not (held := held_back()):
        return _tie(tree, _gate(verdict, _raise, mesh))
    if throw and held:
        held.errors.append(verdict)
    gate = jnp.where(verdict.index == 0, 1.0, jnp.nan)
    return jax.tree.map(lambda leaf: leaf * gate if eqx.is_inexact_array(leaf) else leaf, tree)


def caution(tree: Tree, verdict: Verdict, aloud: bool = True, mesh: Mesh | None = None) -> Tree:
    """`tree`, with a warning if the verdict is bad. Compiled code gives it only if `aloud`."""
    if not is_traced(verdict.index):
        verdict.warn()
    elif held := held_back():
        held.warnings.append(verdict)
    elif aloud:
        return _tie(tree, _gate(verdict, Verdict.warn, mesh))
    return tree


def _tie(tree: Tree, gate: Array) -> Tree:
    # A product, because the gradient then depends on the gate too and the compiler cannot drop the check.
    return jax.tree.map(lambda leaf: leaf * gate.astype(leaf.dtype) if eqx.is_array(leaf) else leaf, tree)


def _raise(verdict: Verdict) -> None:
    verdict.throw(PREFIX)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _gate(verdict: Verdict, report: Callable[[Verdict], None], mesh: Mesh | None) -> Array:
    """The number one. The host is called only on the way to reporting a bad verdict."""

    def on_host(verdict: Verdict) -> np.ndarray:
        report(verdict)
        return np.ones((), np.float32)

    def call(verdict: Verdict) -> Array:
        one = jax.ShapeDtypeStruct((), np.float32)
        return jax.pure_callback(on_host, one, verdict)

    # On a mesh every device reports: one that went on alone would wait for the others for ever.
    whole = PartitionSpec()
    reports = jax.shard_map(call, mesh=mesh, in_specs=whole, out_specs=whole) if mesh else call
    index, value = _first_in_batch(verdict.index, verdict.value)
    verdict = Verdict(index, value, verdict.outcomes)
    return lax.cond(verdict.index > 0, reports, lambda _: jnp.ones((), np.float32), verdict)


@custom_vmap
def _first_in_batch(index: Array, value: Array) -> tuple[Array, Array]:
    """Under `vmap`, the first failure stands for the whole batch, so that the `cond` stays a branch."""
    return index, value


@_first_in_batch.def_vmap
def _first_in_batch_rule(size: int, batched: list[bool], index: Array, value: Array) -> tuple[Any, Any]:
    index, value = jnp.broadcast_to(index, size), jnp.broadcast_to(value, size)
    member = jnp.argmax(index > 0)
    return _first_in_batch(index[member], value[member]), (False, False)
