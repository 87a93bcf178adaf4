"""Shapes alone: their areas, walls and derivatives against formulas, and bad input."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfrac as jf
from jaxfrac._space.geometry import measure
from jaxfrac._space.regions import Setting

GRID = jf.Grid([(-1, 1)] * 2, 64)
DISC = jf.Shape.ball((0, 0), 0.9)
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def sizes(shape, grid=GRID):
    """Returns the volume, and then the area of each wall."""
    geometry = measure(shape._region.on(Setting(grid)), Setting(grid))
    parts = geometry.domain.fraction, *(geometry.walls[name].area for name in shape._region.names)
    return jnp.stack([grid.integrate(part) for part in parts])


def test_a_lens_and_its_derivative_wherever_the_walls_lie():
    def lens(r):
        return sizes(
            jf.Shape.ball((-0.25, 0), r, "a") & jf.Shape(lambda x, y: (x - 0.25) ** 2 + y**2 - r**2, "b")
        )

    def exact(r):
        angle = jnp.arccos(0.25 / r)
        return jnp.stack([r * r * (2 * angle - jnp.sin(2 * angle)), 2 * r * angle, 2 * r * angle])

    radii = np.r_[0.625, 0.75, np.linspace(0.6, 1, 30)]  # The first two pass through nodes.
    found, right = (jax.jit(jax.vmap(lambda r, f=f: jax.jvp(f, (r,), (1.0,))))(radii) for f in (lens, exact))
    np.testing.assert_allclose(found[0], right[0], rtol=1e-3)
    np.testing.assert_allclose(found[1][:, 0], right[1][:, 0], rtol=3e-3)
    np.testing.assert_allclose(found[1][:, 1:].sum(1), right[1][:, 1:].sum(1), rtol=1e-2)


def test_a_polygon_has_its_exact_area_and_perimeter_and_their_derivatives():
    def exact(vertices):
        following = jnp.roll(vertices, -1, 0)
        area = abs(jnp.sum(vertices[:, 0] * following[:, 1] - vertices[:, 1] * following[:, 0])) / 2
        return jnp.stack([area, jnp.linalg.norm(following - vertices, axis=1).sum()])

    ell = np.array([[-0.75, -0.75], [0.75, -0.75], [0.75, 0], [0, 0], [0, 0.75], [-0.75, 0.75]])
    moved = ell + np.random.default_rng(0).uniform(-0.1, 0.1, (12, *ell.shape))
    batch = np.stack([ell, ell[::-1], *moved])
    both = lambda f: jax.jit(jax.vmap(lambda v: jax.jvp(f, (v,), (v + 0.3,))))(batch)
    for found, right in zip(both(lambda v: sizes(jf.Shape.polygon(v))), both(exact), strict=True):
        np.testing.assert_allclose(found, right, rtol=3e-3)
    closed = jf.Shape.polygon([*ell, ell[0]]).fraction(GRID)
    assert GRID.integrate(closed) == pytest.approx(float(exact(ell)[0]), rel=1e-5)
    assert (closed.min(), closed.max()) == (0, 1)


@pytest.mark.parametrize("ndim", [1, 2])
def test_a_wall_within_round_off_of_a_face_keeps_its_derivative(ndim):
    grid = jf.Grid([(0, 1)] * ndim, 50)
    size = lambda edge: grid.integrate(jf.Shape.box([0.1] * ndim, [edge, 0.9][:ndim]).fraction(grid))
    edges = (np.arange(21, 90, 2)[:, None] / 100 + [-1e-13, -1e-15, 0, 1e-15, 1e-14, 2e-14, 1e-13]).ravel()
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(size)))(edges), 0.8 ** (ndim - 1), rtol=1e-3)


def test_a_mask_has_the_area_and_perimeter_of_its_smooth_outline():
    x = (np.arange(100) + 0.5) / 50 - 1
    pixels = 255 * (np.hypot(x[:, None] - 0.013, x / 0.6) < 0.9)
    perimeter = np.pi * (3 * 1.44 - np.sqrt((2.7 + 0.54) * (0.9 + 1.62)))  # This is Ramanujan's formula.
    np.testing.assert_allclose(
        sizes(jf.Shape.mask(pixels, [(-1, 1)] * 2)), [np.pi * 0.486, perimeter], rtol=5e-3
    )


@pytest.mark.slow
def test_a_traced_mask_in_3d_keeps_a_thin_plate():
    grid, pixels = jf.Grid([(0, 1)] * 3, [8, 8, 80]), np.zeros((20, 20, 20), bool)
    pixels[:, :, 9] = True
    volume = jax.jit(lambda pixels: grid.integrate(jf.Shape.mask(pixels, [(0, 1)] * 3).fraction(grid)))
    assert volume(pixels) == pytest.approx(0.05, rel=0.05)


def test_a_layer_on_a_line_is_differentiable_in_its_edge():
    line = jf.Grid([(0, 1)], [10])
    layer = lambda edge: jf.Shape.box(-np.inf, edge).fraction(line)
    np.testing.assert_allclose(layer(0.32), [1, 1, 1, 0.7, *[0] * 7], atol=1e-12)
    slopes = jax.jit(jax.vmap(jax.grad(lambda edge: line.integrate(layer(edge)))))(
        np.array([0.3, 0.32, 0.35])
    )
    np.testing.assert_allclose(slopes, 1)


@pytest.mark.slow
def test_boxes_that_touch_are_joined():
    left, right = jf.Shape.box((-0.5, -0.5), (1 / 64, 0.5)), jf.Shape.box((1 / 64, -0.5), (0.5, 0.5))
    assert (left | right).fraction(GRID)[30:35, 20:44].min() == 1


@pytest.mark.parametrize("centre", [0.1, 0.125])
def test_a_part_smaller_than_a_cell_draws_a_warning(centre):
    with pytest.warns(RuntimeWarning, match="thinner than 1.5 cells"):
        jf.Shape.ball((centre, centre), 0.004).fraction(GRID)
    assert GRID.integrate(jf.Shape.ball((centre, centre), 0.06).fraction(GRID)) == pytest.approx(
        0.0113, rel=0.05
    )


def posed(domain, boundary=None, operator=None, **data):
    operator, boundary = operator or jf.Transport(1.0), boundary or {}
    return jf.Problem(jf.Caputo(0.5), operator, boundary=boundary, domain=domain, **data)


def solved(problem, **options):
    return jf.solve(problem, GRID, [0, 1], rtol=1e-3, **options)


BOW_TIE = np.array([[0.0, 0], [1, 1], [1, 0], [0, 1]])
REFUSED = {
    "`domain` is empty": lambda: solved(posed(jf.Shape.ball((5, 5), 1))),
    r"walls of the `domain` are \['wall'\]": lambda: solved(posed(DISC, {"rim": jf.Flux(0)})),
    "crosses itself, at the edge": lambda: jf.Shape.polygon(BOW_TIE),
    "crosses itself, or has no area": lambda: jf.Shape.polygon(
        [[0, 0], [1, 1], [2, 2], [2, 0], [1, 1], [0, 2]]
    ),
    "three or more rows": lambda: jf.Shape.polygon([[0, 0], [1, 1]]),
    "mask 'wall' is in 3D": lambda: solved(posed(jf.Shape.mask(np.ones((3, 3, 3)), [(0, 1)] * 3))),
    "2D or 3D array": lambda: jf.Shape.mask(np.ones((5, 5, 3)), [(0, 1)] * 2),
    "Choose a threshold": lambda: jf.Shape.mask(np.arange(9).reshape(3, 3), [(0, 1)] * 2),
    "ball 'wall' is in 1D": lambda: solved(posed(jf.Shape.ball(0, 1))),
    "`radius` of a ball must be positive": lambda: jf.Shape.ball((0, 0), -1),
    "must lie below `high`": lambda: jf.Shape.box((0, 1), (1, 0)),
    "names a side": lambda: jf.Shape.ball((0, 0), 1, name="x-"),
    "must be a jaxfrac.Shape": lambda: posed(np.ones(GRID.shape)),
    "cannot be Periodic": lambda: solved(posed(DISC, jf.Periodic())),
    "Elliptic operator has no flux": lambda: solved(posed(DISC, {"wall": jf.Flux(0)}, jf.Elliptic(1))),
    "each axis has its own": lambda: solved(posed(DISC, jf.Neumann(0), jf.Transport((1, 2)))),
    "needs a box": lambda: solved(posed(DISC), preconditioner="kronecker"),
    "use shape.fraction": lambda: solved(posed(DISC, source=DISC)),
    "joined by a": lambda: DISC + DISC,
    "outside the `domain`": lambda: solved(posed(DISC, source=jf.Point(1, (0.9, 0.9)))),
    "share one `domain`": lambda: solved(
        jf.System({"a": posed(DISC), "b": posed(jf.Shape.ball((0, 0), 0.8))})
    ),
}
SLOWLY_REFUSED = {
    "jumps at its wall": lambda: jf.Shape(lambda x, y: jnp.where(x < y, -1.0, 1.0)).fraction(GRID),
    "must be finite": lambda: jf.Shape(lambda x, y: jnp.sqrt(x) - y).fraction(GRID),
    "the Periodic axis x": lambda: solved(posed(~jf.Shape.ball((0.9, 0), 0.4), {"x": jf.Periodic()})),
    "crosses itself": lambda: jax.jit(lambda v: jf.Shape.polygon(v).fraction(GRID))(BOW_TIE),
    "is empty": lambda: jax.jit(
        lambda c: jf.steady(posed(jf.Shape.ball((c, 0), 1)), jf.Grid([(0, 1)] * 2, 8)).u
    )(5),
}


@pytest.mark.slow_except(*REFUSED)
@pytest.mark.parametrize("message", REFUSED | SLOWLY_REFUSED)
def test_bad_input_is_named(message):
    with pytest.raises((TypeError, ValueError, RuntimeError), match=message):
        jax.block_until_ready((REFUSED | SLOWLY_REFUSED)[message]())
