import jax
import numpy as np
import pytest

import jaxfrac as jf


def test_graded_mesh_is_the_formula():
    np.testing.assert_allclose(jf.graded_mesh(3.0, 8, 2.5), 3 * np.linspace(0, 1, 9) ** 2.5, rtol=1e-15)


def test_restarts_are_hit_and_graded_afresh():
    ts = jf.graded_mesh(6.0, 8, 2.0, restarts=[2.0])
    np.testing.assert_allclose(ts, [0, 0.125, 0.5, 1.125, 2, 2.25, 3, 4.25, 6])


@pytest.mark.parametrize("x64", [True, False])
def test_steps_after_a_restart_survive_rounding(x64):
    with jax.enable_x64(x64):
        assert (np.diff(jf.graded_mesh(6.0, 2000, 8.0, restarts=[2.0, 5.0])) > 0).all()


@pytest.mark.parametrize(
    ("arguments", "match"),
    [
        ((-1.0, 4, 2.0), "`T`"),
        ((1.0, 0, 2.0), "`steps`"),
        ((1.0, 4.5, 2.0), "`steps`"),
        ((1.0, 4, 0.0), "`grading`"),
        ((1.0, 4, 2.0, [1.5]), "`restarts`"),
        ((1.0, 2, 2.0, [0.2, 0.4]), "`restarts`"),
    ],
)
def test_bad_mesh(arguments, match):
    with pytest.raises(ValueError, match=match):
        jf.graded_mesh(*arguments)
