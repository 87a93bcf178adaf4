"""A one-line progress display on standard error."""

import sys

import jax
from jax import Array, lax


def show_line(text: str, last: bool) -> None:
    print(f"\r{text:<60}", end="\n" if last else "", file=sys.stderr, flush=True)


def show_bar(done: Array, total: int) -> None:
    """Draw the bar from compiled code, calling the host about a hundred times in all."""

    def draw(done: Array) -> None:
        filled = 30 * int(done) // total
        show_line(f"[{'#' * filled:<30}] step {int(done)}/{total}", int(done) == total)

    due = (done <= total) & ((done % max(total // 100, 1) == 0) | (done == total))
    lax.cond(due, lambda: jax.debug.callback(draw, done), lambda: None)
