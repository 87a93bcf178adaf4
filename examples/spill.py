"""Locate a spill in an open plane from monitoring wells. The sample file is synthetic."""

import pathlib
import sys

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxfrac as jf

jax.config.update("jax_enable_x64", True)

SAMPLE = pathlib.Path(__file__).with_name("synthetic_spill.csv")


def main(path=SAMPLE, cells=80):
    x, y, days, readings = jf.read_columns(path).values()
    plane, times = jf.Grid([(-np.inf, np.inf)] * 2, [cells] * 2, scale=60), np.unique(days)

    def plume(p):
        spill = jf.Point(p["mass"], at=(p["x"], p["y"]))
        problem = jf.Problem(jf.Caputo(0.8), jf.Transport(diffusivity=8, velocity=(1, 0)), initial=spill)
        return jf.solve(problem, plane, [0, times[-1]], rtol=1e-3, save_at=times)

    bounds = {"mass": (0, None), "x": (-60, 60), "y": (-60, 60)}
    first = {"mass": 100, "x": 0, "y": 0}
    result = jf.fit(lambda p: plume(p).at(x, y, days), first, readings, bounds=bounds, residuals="log")
    print(result)
    ax = jf.plot.field(plume(result.params), cmap="Blues")
    ax.plot(x, y, "ko", label="wells")
    ax.plot(result.params["x"], result.params["y"], "r*", markersize=14, label="spill, as fitted")
    ax.legend()
    plt.savefig("spill.png")
    return result


if __name__ == "__main__":
    main(*sys.argv[1:2])
