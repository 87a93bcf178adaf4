import matplotlib.pyplot as plt
import numpy as np
import pytest
from PIL import Image

import jaxfrac as jf
from tests.helpers import unit_grid


@pytest.fixture(scope="module", params=[(4,), (4, 3), (4, 3, 2)])
def ramp(request):
    """u = 1 + t everywhere."""
    problem = jf.Problem(jf.Caputo(1), jf.Elliptic(1), initial=1, source=1, boundary=jf.Neumann(0))
    yield jf.solve(problem, unit_grid(*request.param), [0, 1, 2])
    plt.close("all")


def test_field_series_and_animation(ramp, tmp_path):
    ax = plt.subplots()[1]
    assert jf.plot.field(ramp, 0.5, ax=ax) is ax
    np.testing.assert_allclose(ax.lines[0].get_ydata() if ax.lines else ax.collections[0].get_array(), 1.5)
    np.testing.assert_allclose(jf.plot.series(ramp, *[0.5] * ramp.grid.ndim).lines[0].get_ydata(), [1, 2, 3])
    assert jf.plot.animation(ramp, tmp_path / "ramp.gif").get_title() == "t = 2"
    with Image.open(tmp_path / "ramp.gif") as film:
        assert film.n_frames == 3


def test_fit_shows_the_residuals():
    result = jf.fit(lambda level: level * np.ones(3), 1.0, [1.0, 2.0, 6.0])
    _, below = jf.plot.fit(result, [3, 1, 2])
    np.testing.assert_allclose(below.lines[0].get_xydata(), [[3, -2], [1, -1], [2, 3]], atol=1e-6)


def test_convergence_shows_the_order():
    assert jf.plot.convergence([8, 16], [0.4, 0.1]).lines[0].get_label() == "order 2.00"
