import jax
import numpy as np
import pytest

import jaxfrac as jf


@pytest.mark.parametrize(
    ("geometry", "bounds", "volume"),
    [
        ("cartesian", [(1, 2), (0, 3), (-1, 1)], 6),
        ("cylindrical", [(1, 2), (0, 3)], 9 * np.pi),
        ("spherical", [(0, 3)], 36 * np.pi),
    ],
)
def test_volumes_are_true(geometry, bounds, volume):
    grid = jf.Grid(bounds, [5] * len(bounds), geometry)
    assert grid.integrate(np.ones(grid.shape)) == pytest.approx(volume)


def test_interpolation_is_exact_for_bilinear_fields():
    grid = jf.Grid.from_nodes([0, 0.1, 0.5, 1], [-1, 0, 3])
    x, y = np.array([0, 0.3, 1]), np.array([[-1], [2.5]])
    np.testing.assert_allclose(grid.interpolate(np.outer(*grid.nodes) + 1, x, y), x * y + 1)


def test_a_grid_is_static():
    grid = jf.Grid([(0, 1)], [4])
    assert grid == jf.Grid.from_nodes(np.linspace(0, 1, 5))
    assert jax.jit(lambda grid: grid.nodes[0].sum())(grid) == 2.5
    with pytest.raises(TypeError, match="static"):
        jax.jit(lambda length: jf.Grid([(0, length)], [4]))(1.0)


@pytest.mark.parametrize(
    ("arguments", "match"),
    [
        (([(1, 0)], [4]), "`bounds`"),
        (([(0, 1)], [4, 4]), "`cells`"),
        (([(0, 1)], [1]), "`cells`"),
        (([(-1, 1)], [4], "spherical"), "radius"),
        (([(0, 1)] * 2, [4, 4], "spherical"), "axes"),
        (([(0, 1)], [4], "polar"), "`geometry`"),
    ],
)
def test_bad_grid(arguments, match):
    with pytest.raises(ValueError, match=match):
        jf.Grid(*arguments)
