"""The nodes of an axis with an infinite bound."""

import numpy as np

FAR = 1e6  # where the axis ends, in units of its scale
NEAR_SHARE = 0.5  # of the cells, those within the scale
ONSET = 10  # the power with which the stretching sets in


def open_nodes(low: float, high: float, cells: int, scale: float, is_radius: bool) -> np.ndarray:
    if np.isinf(low) and np.isinf(high):
        places = (2 * np.arange(cells + 1) - cells) / cells
        return np.sign(places) * _distances(abs(places), scale, 0)
    distances = _distances(np.linspace(0, 1, cells + 1), scale, low if is_radius else 0)
    return low + distances if np.isinf(high) else high - distances[::-1]


def reach(low: float, high: float, scale: float | None) -> tuple[float, float]:
    """The part of an axis in which things are read."""
    if scale is None or (np.isfinite(low) and np.isfinite(high)):
        return low, high
    origin = low if np.isfinite(low) else high if np.isfinite(high) else 0.0
    return max(low, origin - scale), min(high, origin + scale)


def _distances(places: np.ndarray, scale: float, wall: float) -> np.ndarray:
    """From 0 to far away as `places` go from 0 to 1: even at first, or logarithmic from a wall's radius."""
    near = lambda s: wall * np.expm1(np.log1p(scale / wall) * s) if wall else scale * s
    rate = max(0, np.log(FAR * scale / near(1 / NEAR_SHARE))) / (1 - NEAR_SHARE**ONSET)
    return near(places / NEAR_SHARE) * np.exp(rate * (places**ONSET - NEAR_SHARE**ONSET))
