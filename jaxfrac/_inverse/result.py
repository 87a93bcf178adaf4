"""What `fit` returns."""

import dataclasses
from typing import Any

import numpy as np

from .parameters import Parameters
from .uncertainty import Errors


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """The outcome of `fit`. Print it for a table.

    Attributes:
        params: The best parameters, shaped like `initial`.
        stderr: Their standard errors: infinite if unidentified, NaN on a bound or if not computed.
        names: The name of each number in `params`, in the order of `correlation`.
        correlation: The matrix of correlations, or None if not computed.
        flags: For each doubtful parameter, "on a bound", "not identified" or "poorly identified".
        rmse: The root mean square of `predicted − observed`, unweighted.
        aic: Akaike's criterion. Of two fits to the same data, the lower is better. NaN with a penalty.
        converged: Whether the search ended at a minimum; `message` says why it stopped.
        evaluations: How often the model was run.
    """

    params: Any
    stderr: Any
    names: list[str]
    correlation: np.ndarray | None
    flags: dict[str, str]
    rmse: float
    aic: float
    converged: bool
    message: str
    evaluations: int
    predicted: np.ndarray
    observed: np.ndarray
    _table: str

    def __repr__(self) -> str:
        figures = f"rmse {self.rmse:.4g}" + ("" if np.isnan(self.aic) else f", AIC {self.aic:.1f}")
        return f"{self._table}\n{figures}, {self.evaluations} evaluations\n{self.message}"


def table(parameters: Parameters, values: np.ndarray, errors: Errors) -> str:
    """A row for each number or, if there are many, for each leaf."""
    rows = [("parameter", "value", "stderr", "")]
    if parameters.few:
        for k, name in enumerate(parameters.names):
            notes = [str(errors.flags[k])] * bool(errors.flags[k])
            for j, r in enumerate(errors.correlation[k] if errors.correlation is not None else []):
                notes += [f"r = {r:.3f} with {parameters.names[j]}"] * bool(j != k and abs(r) > 0.95)
            stderr = "-" if np.isnan(errors.stderr[k]) else f"{errors.stderr[k]:.2g}"
            rows.append((name, f"{values[k]:.5g}", stderr, "; ".join(notes)))
    else:
        for name, part, flags in zip(
            parameters.leaves, parameters.split(values), parameters.split(errors.flags), strict=True
        ):
            span = (
                f"{part.min():.5g}"
                if part.size == 1
                else f"{part.size} from {part.min():.3g} to {part.max():.3g}"
            )
            held = np.count_nonzero(flags)
            rows.append((name, span, "-", f"{held} on a bound" if held else ""))
    first, second, third = (max(len(row[k]) for row in rows) for k in range(3))
    return "\n".join(f"{a:<{first}}  {b:>{second}}  {c:>{third}}  {note}".rstrip() for a, b, c, note in rows)
