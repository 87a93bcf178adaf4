"""Derivatives in the position of a straight wall, wherever it cuts the cells and however it is turned."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special

import jaxfrac as jf
from tests.helpers import order

GRID, ORDER = jf.Grid([(-1, 1)] * 2, 64), jf.Caputo(1.0)
PLACES = (
    0.625 + np.array([-0.5, -0.41, -0.2, 0, 0.17, 0.45]) / 32
)  # On the first, a face; on the fourth, a node.
ANGLES = np.radians([0, 2, 14, 45])
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::RuntimeWarning")]


def rectangle(left, right, half_width, angle, name="wall"):
    corners = jnp.array([[left, -half_width], [right, -half_width], [right, half_width], [left, half_width]])
    turn = jnp.array([[jnp.cos(angle), jnp.sin(angle)], [-jnp.sin(angle), jnp.cos(angle)]])
    return jf.Shape.polygon(corners @ turn, name)


def with_slope(f):
    return jax.jit(lambda place, *rest: jax.jvp(lambda place: f(place, *rest), (place,), (1.0,)))


def slope_of(f, place, *rest):
    return (f(place + 1e-5, *rest) - f(place - 1e-5, *rest)) / 2e-5


def assert_close(solved, exact, strengths, rtol):
    """Compares the values within `rtol`, and their slopes within 1%."""
    cases = [(place, k) for place in PLACES for k in strengths]
    found = np.array([[solved(*case, angle) for case in cases] for angle in ANGLES])
    errors = abs(found / np.array([(exact(*case), slope_of(exact, *case)) for case in cases]) - 1)
    assert errors[..., 0].max() < rtol
    assert errors[..., 1].max() < 1e-2


def test_the_vertices_of_a_leaky_rectangle():
    def slab(half, k):
        """Returns the eigenvalues of a slab, and what each mode holds of a uniform state."""
        root = lambda n: optimize.brentq(lambda x: (x + n) * np.sin(x) - k * half * np.cos(x), 0, np.pi / 2)
        x = np.array([n + root(n) for n in np.pi * np.arange(100)])
        return (x / half) ** 2, 4 * half * np.sin(x) ** 2 / (x * x + x * np.sin(x) * np.cos(x))

    def exact(half, k):
        (along, held_along), (across, held_across) = slab(half, k), slab(0.51, k)
        return held_along @ (1 / (along[:, None] + across + 5)) @ held_across

    @with_slope
    def mass(half, k, angle):
        operator, domain = jf.Transport(1.0, decay=5.0), rectangle(-half, half, 0.51, angle)
        problem = jf.Problem(ORDER, operator, source=1.0, boundary=jf.Robin(k), domain=domain)
        return jf.steady(problem, GRID).integral()

    assert_close(mass, exact, (0.5, 8.0, 32.0, 1e4), 4e-3)


def channel(condition, speed, wavenumber):
    """Returns a reading in a channel with closed banks, as a function of where it ends, k and its angle."""

    @with_slope
    def reading(end, k, angle):
        c, s = jnp.cos(angle), jnp.sin(angle)
        domain = rectangle(-0.61, end, 0.9, angle, "ends") & rectangle(-2, 2, 0.65, angle, "banks")
        walls = {
            "ends": condition(k, lambda x, y, t: jnp.cos(wavenumber * (c * y - s * x + 0.65))),
            "banks": jf.Flux(0),
        }
        operator = jf.Transport(1.0, (speed * c, speed * s) if speed else 0, 1.0)
        state = jf.steady(jf.Problem(ORDER, operator, boundary=walls, domain=domain), GRID)
        return state.at(0.3 * c + 0.4 * s, 0.3 * s - 0.4 * c)

    def exact(end, k):
        rates = np.roots([1, -speed, -1 - wavenumber**2])
        ends = [(1 + sign * rates / k) * np.exp(rates * x) for sign, x in ((-1, -0.61), (1, end))]
        return np.linalg.solve(ends, [1, 1]) @ np.exp(0.3 * rates) * np.cos(0.25 * wavenumber)

    return reading, exact


@pytest.mark.parametrize(
    ("condition", "speed", "wavenumber", "strengths"),
    [
        (lambda k, outer: jf.Robin(k, k), 2.0, 0, (2.0, 32.0, 1e4)),
        (lambda k, outer: jf.Dirichlet(outer), -2.0, np.pi / 1.3, (np.inf,)),
        (lambda k, outer: jf.Flux(jf.Nonlinear(lambda u, x, y, t: k * (1 - u))), 0, 0, (2.0,)),
    ],
    ids=["Robin in a flow", "wavy Dirichlet in a flow", "Nonlinear"],
)
def test_the_end_of_a_channel(condition, speed, wavenumber, strengths):
    assert_close(*channel(condition, speed, wavenumber), strengths, 1e-3)


def test_a_flow_along_closed_banks_leaves_through_the_ends_alone():
    @jax.jit
    def largest_error(end, angle):
        domain = rectangle(-0.61, end, 0.9, angle, "ends") & rectangle(-2, 2, 0.4, angle, "banks")
        operator = jf.Transport(1.0, (2 * jnp.cos(angle), 2 * jnp.sin(angle)), 1.0)
        walls = {"ends": jf.Neumann(0), "banks": jf.Flux(0)}
        state = jf.steady(jf.Problem(ORDER, operator, source=1.0, boundary=walls, domain=domain), GRID)
        return abs(jnp.where(state.inside, state.u - 1, 0)).max()

    assert max(largest_error(end, angle) for end in PLACES for angle in ANGLES) < 3e-4


def test_the_derivative_in_the_radius_of_a_leaky_rod_is_of_second_order():
    def exact(radius, k):
        first, zeroth = special.i1(radius), special.i0(radius)
        return np.pi * radius * (radius - 2 * k * first / (first + k * zeroth))

    def largest_errors(cells):
        @with_slope
        def mass(radius, k):
            rod, walls = jf.Shape.box([-np.inf] * 2, [radius, np.inf]), {"wall": jf.Robin(k), "y": jf.Flux(0)}
            problem = jf.Problem(ORDER, jf.Transport(1.0, decay=1.0), source=1.0, boundary=walls, domain=rod)
            return jf.steady(problem, jf.Grid([(0, 1), (0, 1)], [cells, 4], "cylindrical")).integral()

        radii = 0.625 + (PLACES - 0.625) * 32 / cells
        error = lambda radius, k: abs(mass(radius, k)[1] / slope_of(exact, radius, k) - 1)
        return [max(error(radius, k) for radius in radii) for k in (2.0, 32.0, 1e4)]

    for coarse, fine in zip(largest_errors(32), largest_errors(64), strict=True):
        assert fine < 3e-3
        assert order(coarse, fine) > 1.7


def test_a_jump_in_the_values_of_a_wall_makes_no_overshoot():
    @jax.jit
    def extremes(end, angle):
        heated = jf.Dirichlet(lambda x, y, t: jnp.where(y > 0.11, 1.0, 0.0))
        operator, domain = jf.Transport(1.0, decay=1e4), rectangle(-0.61, end, 0.51, angle)
        state = jf.steady(jf.Problem(ORDER, operator, boundary=heated, domain=domain), GRID, tolerance=1e-12)
        return state.u.min(), state.u.max()

    found = np.array([extremes(end, angle) for end in PLACES for angle in ANGLES])
    assert found.min() > -1e-9
    assert 0.5 < found.max() <= 1


def test_a_wall_at_round_numbers_is_read_exactly_for_a_linear_solution():
    @with_slope
    def readings(end):
        strip, walls = jf.Shape.box([-np.inf] * 2, [end, np.inf]), {"wall": jf.Flux(1), "y": jf.Flux(0)}
        problem = jf.Problem(ORDER, jf.Transport(1.0), boundary=walls, domain=strip)
        state = jf.steady(problem, jf.Grid([(0, 1)] * 2, [20, 4]), tolerance=1e-12)
        return jnp.stack([state.at(end, 0.5), state.integral()])

    for end in np.arange(8, 37) / 40:  # These lie on nodes and on faces, by turns.
        np.testing.assert_allclose(readings(end), [[end, end**2 / 2], [1, end]], atol=1e-3)


def test_a_sharp_tip_reads_its_data_inside():
    """Its cells may have no corner inside. With a source equal to the decay, u = 1 solves the problem."""

    @jax.jit
    def largest_error(tip):
        vertices = jnp.stack([tip, jnp.array([-0.8, -0.45]), jnp.array([-0.8, 0.45])])
        edges = jnp.roll(vertices, 1, 0) - vertices
        depths = lambda x, y: edges[:, 1] * (x - vertices[:, 0]) - edges[:, 0] * (y - vertices[:, 1])
        rate = lambda x, y, t: 2 + x + 0 * jnp.sqrt(-depths(x, y).max())
        operator, leaky = jf.Transport(rate, decay=rate), jf.Robin(rate, rate)
        problem = jf.Problem(ORDER, operator, source=rate, boundary=leaky, domain=jf.Shape.polygon(vertices))
        state = jf.steady(problem, jf.Grid([(-1, 1)] * 2, 20), tolerance=1e-12)
        return abs(jnp.where(state.inside, state.u - 1, 0)).max()

    assert max(map(largest_error, np.random.default_rng(0).uniform([0.5, -0.1], [0.7, 0.1], (40, 2)))) < 1e-8


def test_a_well_beside_a_leaky_river_whose_corners_lie_on_nodes():
    exact = lambda bank, well: -5 * well / (1 + 5 * bank)

    @with_slope
    def leak(bank, well):
        land = jf.Shape.box([-np.inf] * 2, [bank, np.inf], "river") & jf.Shape.box(
            [-np.inf, 0.2], [np.inf, 0.8]
        )
        walls, source = {"river": jf.Robin(5), "wall": jf.Flux(0)}, jf.Point(1.0, at=(well, 0.5))
        problem = jf.Problem(ORDER, jf.Transport(1.0), source=source, boundary=walls, domain=land)
        return jf.steady(problem, jf.Grid([(0, 1)] * 2, 40)).flux("river")

    for bank in 0.8, 0.81, 0.8125:
        for well in 0.5, 0.79:
            np.testing.assert_allclose(
                leak(bank, well), [exact(bank, well), slope_of(exact, bank, well)], rtol=1e-3
            )
