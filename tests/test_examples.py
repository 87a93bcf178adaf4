"""Every example, run small."""

import importlib

import matplotlib.pyplot as plt
import numpy as np
import pytest


@pytest.fixture
def run(tmp_path, monkeypatch):
    def run(name, **sizes):
        monkeypatch.chdir(tmp_path)
        result = importlib.import_module(name).main(**sizes)
        assert (tmp_path / f"{name}.png").stat().st_size > 5000
        plt.close("all")
        return result

    return run


def test_pulse(run):
    assert run("pulse", cells=120, steps=64)["fractional, α = 0.6"] == pytest.approx(0.0470413, abs=1e-3)


def test_sphere(run):
    released = run("sphere", cells=20, steps=32)
    assert (np.diff(released) > 0).all()
    assert 0.5 < released[-1] < 1


def test_plume(run):
    solution = run("plume", cells=16, steps=8)
    assert solution.at(0.5, 0.5, 4.0) > 10 * solution.at(0.02, 0.5, 4.0) >= 0


def test_waves(run):
    peaks = abs(np.linspace(-4, 4, 201)[np.argmax(run("waves", cells=200, steps=40), axis=1)])
    assert peaks[0] < 0.7
    assert peaks[-1] == pytest.approx(1.1, abs=0.1)


def test_front(run):
    np.testing.assert_allclose(
        run("front", cells=100, steps=64).at(np.array([0, 50]), 16.0), [1, 0], atol=0.15
    )


def test_breakthrough(run):
    fits = run("breakthrough", models=("classical", "fractional"), cells=160, steps=64)
    assert fits["fractional"].aic < fits["classical"].aic - 10


@pytest.mark.usefixtures("optimised")
def test_recover_field(run):
    alpha, error, unknowns = run("recover_field", cells=32, steps=20)
    assert alpha == pytest.approx(0.7, abs=0.01)
    assert error < 0.1
    assert unknowns > 1000


def test_crossing(run):
    assert run("crossing", cells=30, steps=64).params["alpha"] == pytest.approx(1.3, abs=0.04)


def test_network(run):
    losses = run("network", cells=8, steps=6, epochs=100)
    assert losses[-1] < losses[0] / 20


def test_posterior(run):
    alphas = run("posterior", cells=20, steps=32, draws=200)
    assert abs(alphas.mean() - 0.6) < 3 * alphas.std() < 0.05
