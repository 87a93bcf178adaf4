import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfrac as jf
from tests.helpers import mode, unit_grid

X = np.array([0.13, 0.37, 0.81])


def steady(operator, boundary, read):
    problem = jf.Problem(jf.Caputo(1), operator, boundary=boundary)
    return lambda grid: read(jf.solve(problem, grid, [0, 1e14], damped_steps=1, tolerance=1e-11))


along = lambda solution: solution.at(X, 1e14)
INLET, odd = {"x-": jf.Dirichlet(1)}, np.arange(1, 200, 2)
# Two layers with decay, matched at x = 1/2.
k1, k2 = 2.0, 2 / np.sqrt(0.1)
middle = k1 / np.sinh(k1 / 2) / (k1 / np.tanh(k1 / 2) + 0.1 * k2 / np.tanh(k2 / 2))
left = (np.sinh(k1 * (0.5 - X)) + middle * np.sinh(k1 * X)) / np.sinh(k1 / 2)
CASES = {
    "smooth": (steady(jf.Transport(1, decay=4), INLET, along), (10,), np.sinh(2 * (1 - X)) / np.sinh(2)),
    "layered": (
        steady(jf.Transport(lambda x, t: jnp.where(x < 0.5, 1, 0.1), decay=4), INLET, along),
        (20,),
        np.where(X < 0.5, left, middle * np.sinh(k2 * (1 - X)) / np.sinh(k2 / 2)),
    ),
    "upwinded": (
        steady(jf.Transport(1e-9, 1, 1, upwind=True), {**INLET, "x+": jf.Neumann(0)}, along),
        (10,),
        np.exp(-X),
    ),
    "corner": (
        steady(jf.Transport(1), INLET, lambda solution: solution.at(0.1, 0.1, 1e14)),
        (10, 10),
        np.sum(
            4 / (np.pi * odd) * np.sin(0.1 * np.pi * odd) * np.sinh(0.9 * np.pi * odd) / np.sinh(np.pi * odd)
        ),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_estimate_is_safe_and_not_wasteful(name):
    run, cells, exact = CASES[name]
    finest = {}

    def noted(grid):
        finest["value"] = run(grid)
        return finest["value"]

    for rtol in None, 0.05:
        result = jf.refine(noted, unit_grid(*cells), rtol=rtol)
        assert (
            np.max(abs(result.value - exact))
            <= np.max(result.error)
            <= 10 * np.max(abs(finest["value"] - exact))
        )
        assert np.isnan(result.order) == (rtol is None)
    assert np.max(result.error) <= 0.05 * np.max(exact)
    if name != "corner":
        assert result.order == pytest.approx(1 if name == "upwinded" else 2, abs=0.2)


def test_it_extrapolates_between_nodes_under_grad():
    def value(alpha):
        problem = jf.Problem(jf.Caputo(alpha), jf.Elliptic(1), mode)
        return jf.refine(
            lambda grid: jf.solve(problem, grid, [0, 1], rtol=1e-7).at(0.37, 1), unit_grid(20)
        ).value

    exact = jax.value_and_grad(lambda alpha: np.sin(0.37 * np.pi) * jf.mittag_leffler(-(np.pi**2), alpha))(
        0.5
    )
    np.testing.assert_allclose(jax.jit(jax.value_and_grad(value))(0.5), exact, rtol=1e-5)


def test_it_stops_with_its_best_value():
    def run(grid):
        if grid.shape[0] > 20:
            jf.solve(jf.Problem(jf.Caputo(1), jf.Elliptic(1)), unit_grid(9000, 9000, 9000), [0, 1], rtol=1e-3)
        return grid.integrate(np.exp(grid.nodes[0]))

    with pytest.warns(RuntimeWarning, match="best value: the next grid would not fit in memory"):
        result = jf.refine(run, jf.Grid.from_nodes([0, 0.2, 0.5, 0.7, 1]), rtol=1e-12)
    assert result.grid.shape == (17,)
    assert abs(result.value - (np.e - 1)) < result.error < 1e-5
    with pytest.warns(RuntimeWarning, match="stopped helping"):
        jf.refine(lambda grid: np.log(grid.shape[0]), unit_grid(4), rtol=1e-3)
    with pytest.raises(ValueError, match="do not depend on the grid"):
        jf.refine(lambda grid: grid.nodes[0], unit_grid(4))
