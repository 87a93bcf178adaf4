"""A drug that lingers in deep tissue: fit a two-compartment model with memory to noisy blood levels."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxfrac as jf

jax.config.update("jax_enable_x64", True)


def levels(p, times):
    """A unit dose enters the blood at once. Only the tissue has memory."""
    derivative = {"blood": jf.Caputo(1.0), "tissue": jf.Caputo(p["alpha"])}

    def rate(y, t):
        uptake = p["exchange"] * (y["blood"] - y["tissue"])
        return {"blood": -p["clearance"] * y["blood"] - uptake, "tissue": uptake}

    start = {"blood": 1.0, "tissue": 0.0}
    return jf.solve_ode(derivative, rate, start, [0, times[-1]], rtol=1e-5, save_at=times).us["blood"]


def main():
    days = np.geomspace(0.05, 60, 30)
    truth = {"alpha": 0.6, "clearance": 1.0, "exchange": 2.0}
    observed = levels(truth, days) * np.exp(0.05 * np.random.default_rng(0).normal(size=30))  # synthetic

    first = {"alpha": 0.8, "clearance": 0.3, "exchange": 0.5}
    bounds = {"alpha": (0.1, 0.99), "clearance": (0, None), "exchange": (0, None)}
    result = jf.fit(lambda p: levels(p, days), first, observed, bounds=bounds, residuals="log")
    print(result)
    above, below = jf.plot.fit(result, days, xscale="log")
    above.set(title=f"α = {result.params['alpha']:.3f} ± {result.stderr['alpha']:.3f}", ylabel="blood level")
    below.set(xlabel="days")
    plt.savefig("dosing.png")
    return result


if __name__ == "__main__":
    main()
