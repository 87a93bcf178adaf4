"""Solves on shapes, against exact and manufactured solutions."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import mpmath as mp
import numpy as np
import pytest
from scipy import special

import jaxfrac as jf
from tests.helpers import fails, order

ball, box = jf.Shape.ball, jf.Shape.box
ORDER, PLAIN = jf.Caputo(0.7), jf.Transport(1.0)
MESH = jf.graded_mesh(0.1, 128, 3.0)
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def square(cells, half=1.0):
    return jf.Grid([(-half, half)] * 2, cells)


def nodes(grid):
    return np.meshgrid(*grid.nodes, indexing="ij")


def test_the_disc_and_what_can_be_read_of_it():
    grid = square(64)  # The disc touches the sides, and its wall passes through four nodes.
    problem = jf.Problem(ORDER, PLAIN, 1.0, domain=ball((0, 0), 1.0))
    solution = jf.solve(problem, grid, MESH, observe=lambda u, t: u[2, 2])
    assert solution.at(0, 0, 0.1) == pytest.approx(0.5198977546152158, abs=2e-4)
    assert solution.integral()[-1] == pytest.approx(0.8077437619329115, abs=6e-4)
    np.testing.assert_array_equal(solution.inside, np.hypot(*nodes(grid)) < 1)
    assert not (solution.us[:, ~solution.inside].any() or solution.observed.any())
    np.testing.assert_array_equal(np.isnan(solution.to_xarray()[-1]), ~solution.inside)
    assert solution.integral(within=box((0, 0), (2, 2)))[-1] == pytest.approx(0.8077437619 / 4, abs=1.5e-4)
    assert solution.at(0.6, 0.8, 0.1) == pytest.approx(0, abs=3e-4)
    assert solution.at(1 - 1 / 32, 0.0, 0.1) == pytest.approx(float(solution.us[-1, 63, 32]), rel=1e-12)
    with fails("outside the `domain`"):
        solution.at(0.61, 0.8, 0.1)
    axes = jf.plot.field(solution)
    np.testing.assert_array_equal(axes.collections[0].get_array().mask.T, ~solution.inside)
    outline = axes.collections[1].get_paths()[0].vertices
    np.testing.assert_allclose(np.hypot(*outline.T), 1, atol=1e-3)
    plt.close("all")


@pytest.mark.slow
def test_the_leaky_disc_and_its_derivative_in_the_radius_or_in_a_network():
    def exact(radius):
        def transform(s):
            q = s**0.35
            first, zeroth = mp.besseli(1, q * radius), mp.besseli(0, q * radius)
            return mp.pi * radius * (radius - 8 * first / q / (q * first + 4 * zeroth)) / s

        return float(mp.invertlaplace(transform, 0.1))

    @jax.jit
    @jax.value_and_grad
    def mass(layer):
        shape = jf.Shape(lambda x, y: jnp.tanh(layer(jnp.hypot(x, y)[None])))
        problem = jf.Problem(ORDER, PLAIN, 1.0, boundary=jf.Robin(4, 0), domain=shape)
        return jf.solve(problem, square(64, 1.125), MESH, save_at=[0.1]).integral()[0]

    assert exact(1.0) == pytest.approx(1.421825996604572)
    layer = eqx.nn.Linear(1, 1, key=jax.random.key(0))
    for radius in (
        1.0,
        27 * 2.25 / 64,
        27.5 * 2.25 / 64,
        0.9123,
    ):  # These lie anywhere, on a node and on a face.
        value, slopes = mass(
            eqx.tree_at(lambda f: (f.weight, f.bias), layer, (np.ones((1, 1)), -np.full(1, radius)))
        )
        assert value == pytest.approx(exact(radius), abs=5e-4)
        assert -slopes.bias[0] == pytest.approx(
            (exact(radius + 1e-4) - exact(radius - 1e-4)) / 2e-4, rel=5e-3
        )


@pytest.mark.slow
def test_the_eccentric_hole_and_its_derivative():
    @jax.jit
    def inflows(offset):
        domain = ball((0, 0), 1.0) - ball((offset, 0), 0.25, name="hole")
        state = jf.steady(
            jf.Problem(ORDER, PLAIN, boundary={"hole": jf.Dirichlet(1)}, domain=domain), square(64)
        )
        return state.flux("hole"), state.flux("wall")

    exact = lambda offset: 2 * jnp.pi / jnp.arccosh((1 + 0.25**2 - offset**2) / 0.5)
    assert exact(0.4) == pytest.approx(5.252424316961743)
    for offset in 0.4, 0.375, 0.39, 0.43, 0.35 + 1e-7:
        (hole, wall), (slope, _) = jax.jvp(inflows, (offset,), (1.0,))
        assert hole == pytest.approx(float(exact(offset)), rel=2e-4)
        assert hole == pytest.approx(-float(wall), rel=1e-6)
        assert slope == pytest.approx(float(jax.grad(exact)(offset)), rel=1e-2)


@pytest.mark.slow
def test_the_ball_in_3d_and_on_a_cylindrical_grid():
    def error(grid):
        problem = jf.Problem(
            ORDER, PLAIN, boundary={"wall": jf.Dirichlet(1)}, domain=ball([0] * grid.ndim, 1)
        )
        mesh = jf.graded_mesh(0.1, 48, 3.0)
        return jf.solve(problem, grid, mesh, save_at=[0.1]).at(*[0] * grid.ndim, 0.1) - 0.6333023594527057

    assert abs(error(jf.Grid([(-1, 1)] * 3, [24, 18, 18]))) < 2e-3
    assert abs(error(jf.Grid([(0, 1), (-1, 1)], [24, 38], "cylindrical"))) < 5e-4


def solution_at(x, y):
    return 2 + jnp.sin(2 * x + 0.3) * jnp.cos(1.5 * y) + 0.3 * x * y


def manufactured(kind, grid, centre, strength):
    """Returns the largest error on an ellipse with a hole. Every coefficient is NaN outside."""
    gradient = lambda f: lambda x, y: jnp.array(jax.grad(f, (0, 1))(x, y))
    rim = lambda x, y: (x - centre[0]) ** 2 + 1.4 * (y - centre[1]) ** 2 - 1
    hole = lambda x, y: 0.09 - (x - centre[0] - 0.2) ** 2 - (y + centre[1]) ** 2
    inside = lambda f: lambda x, y, t: f(x, y) + 0 * jnp.sqrt(-jnp.maximum(rim(x, y), hole(x, y)))
    u, slope, axes = solution_at, gradient(solution_at), jnp.array([1.0, 4.0 if "axes" in kind else 1.0])
    medium, velocity = (
        lambda x, y: 1 + 0.4 * jnp.sin(x + y),
        lambda x, y: jnp.array([1 + y / 2, x * x / 3 - 0.7]),
    )
    flux = lambda x, y: velocity(x, y) * u(x, y) - axes * medium(x, y) * slope(x, y)
    normal = lambda f: lambda x, y: gradient(f)(x, y) / jnp.linalg.norm(gradient(f)(x, y))

    def condition(name, f):
        outward, inflow = (
            (lambda x, y: slope(x, y) @ normal(f)(x, y)),
            lambda x, y: -flux(x, y) @ normal(f)(x, y),
        )
        return {
            "Dirichlet": jf.Dirichlet(lambda x, y, t: u(x, y)),
            "Neumann": jf.Neumann(lambda x, y, t: outward(x, y)),
            "Robin": jf.Robin(strength, lambda x, y, t: outward(x, y) + strength * u(x, y)),
            "Flux": jf.Flux(lambda x, y, t: inflow(x, y)),
            "Nonlinear": jf.Flux(jf.Nonlinear(lambda v, x, y, t: inflow(x, y) + u(x, y) ** 2 - v * v)),
        }[name]

    diffusivity = inside(medium)
    diffusivity = (diffusivity, inside(lambda x, y: 4 * medium(x, y))) if "axes" in kind else diffusivity
    drift = tuple(inside(lambda x, y, k=k: velocity(x, y)[k]) for k in range(2))
    operator = jf.Transport(diffusivity, drift, 1.0)
    source = lambda x, y: jnp.trace(jnp.array(jax.jacfwd(flux, (0, 1))(x, y))) + u(x, y)
    if "Elliptic" in kind:
        operator, curvature = jf.Elliptic(diffusivity, drift, -1.0), jax.hessian(u, (0, 1))
        second = lambda x, y: medium(x, y) * jnp.diag(jnp.array(curvature(x, y))) @ axes
        source = lambda x, y: u(x, y) - second(x, y) - velocity(x, y) @ slope(x, y)
    walls = {name: condition(word, f) for name, word, f in zip("ab", kind.split(), (rim, hole), strict=False)}
    domain = jf.Shape(rim, "a") & jf.Shape(hole, "b")
    state = jf.steady(jf.Problem(ORDER, operator, 2.0, inside(source), None, walls, domain=domain), grid)
    return abs(jnp.where(state.inside, state.u - u(*nodes(grid)), 0)).max()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["Robin Flux", "Nonlinear Neumann", "Dirichlet Dirichlet axes Elliptic"])
def test_every_condition_is_of_second_order_on_a_stretched_grid(kind):
    centres = np.random.default_rng(0).uniform(-0.05, 0.05, (3, 2))
    strengths = (3.0, 100.0, 1e7) if "Robin" in kind else (0.0,)
    errors = []
    for cells in 19, 38:
        line = np.linspace(-1, 1, cells + 1)
        grid = jf.Grid.from_nodes(1.1 * np.sinh(np.linspace(-1, 1, 2 * cells + 1)) / np.sinh(1), line)
        error = jax.jit(manufactured, static_argnums=0)
        errors.append(
            [max(error(kind, grid, centre, strength) for centre in centres) for strength in strengths]
        )
    assert np.max(errors[1]) < 6e-3
    assert all(order(coarse, fine) > 1.6 for coarse, fine in zip(*errors, strict=True))


@pytest.mark.slow
def test_closed_walls_keep_the_mass_of_a_reacting_system_in_a_rough_flow():
    grid, domain = square(24), ball((0, 0), 0.99) - jf.Shape.polygon([(0.1, 0), (0.5, 0.1), (0.2, 0.5)])
    rough = np.exp(np.random.default_rng(0).normal(size=grid.shape))
    rough[np.hypot(*nodes(grid)) >= 0.99] = np.nan
    carried = jf.Transport(rough, (lambda x, y, t: -y, 0.5))
    spilt = jf.Point(2.0, at=(-0.7, 0.7)) + 1.0
    free = jf.Problem(ORDER, carried, spilt, boundary={"wall": jf.Flux(0)}, domain=domain)
    binding = lambda u: u["free"] ** 2 / (1 + u["free"]) - u["bound"] + 0 * jnp.log(u["free"])
    problems = {"free": free, "bound": jf.Problem(ORDER, None)}
    system = jf.System(problems, lambda u, *_: {"free": -binding(u), "bound": binding(u)})
    solution = jf.solve(system, grid, [0, 0.1, 1], rtol=1e-3, tolerance=1e-13)
    mass = solution["free"].integral() + solution["bound"].integral()
    assert mass[0] == pytest.approx(2 + np.pi * 0.99**2 - 0.095, rel=1e-3)
    np.testing.assert_allclose(mass, mass[0], rtol=1e-13)
    assert solution["bound"].integral()[-1] > 0.2 * mass[0]


@pytest.mark.slow
def test_the_fluxes_through_walls_and_sides_balance_the_change_of_mass():
    grid = jf.Grid([(-1, 1), (-0.6, 0.6)], [48, 30])
    domain = ball((0.2, 0), 1.0, "rim") - ball((0, 0.1), 0.2, "held") - ball((0.55, -0.2), 0.15, "fed")
    walls = {"rim": jf.Robin(2, 1), "held": jf.Dirichlet(lambda x, y, t: t + x), "fed": jf.Flux(0.7)}
    sides = {"x+": jf.Neumann(0.3), "y-": jf.Dirichlet(0.5), "y+": jf.Robin(1.0)}
    problem = jf.Problem(
        jf.Caputo(1), jf.Transport(0.5, (1, 0.3), 0.2), boundary=walls | sides, domain=domain
    )
    solution = jf.solve(problem, grid, [0, 0.31], rtol=1e-6, save_at=[0.299, 0.3, 0.301])
    fluxes, mass = {name: solution.flux(name)[1] for name in [*walls, *sides, "x-"]}, solution.integral()
    assert sum(fluxes.values()) - 0.2 * mass[1] == pytest.approx(float(mass[2] - mass[0]) / 0.002, rel=1e-3)
    assert fluxes["fed"] == pytest.approx(0.7 * 2 * np.pi * 0.15, rel=5e-3)
    assert fluxes["x-"] == 0


@pytest.mark.slow
def test_each_closed_piece_settles_at_its_own_level():
    closed = ball((-0.5, -0.5), 0.4) | ball((0.5, -0.4), 0.17)
    walls = {"wall": jf.Flux(0), "open": jf.Dirichlet(3.0)}
    problem = jf.Problem(
        ORDER, PLAIN, lambda x, y: x, boundary=walls, domain=closed | ball((0, 0.5), 0.3, "open")
    )
    levels = jf.steady(problem, square(36)).at(np.array([-0.4, 0.5, 0.1]), np.array([-0.5, -0.3, 0.5]))
    np.testing.assert_allclose(levels, [-0.5, 0.5, 3], atol=1e-3)


@pytest.mark.slow
def test_nothing_outside_reaches_a_gradient():
    grid = square(20)
    is_outside = np.hypot(*nodes(grid)) >= 0.9

    @jax.jit
    @jax.value_and_grad
    def loss(p):
        source = lambda x, y, t: jnp.sqrt(p["radius"] ** 2 - x * x - y * y) * t
        capacity = lambda x, y: jnp.where(x * x + y * y < p["radius"] ** 2, 2.0, 0.0)
        derivative, domain = jf.Caputo(0.7, capacity=capacity), ball((0, 0), p["radius"])
        uptake = lambda u, x, y, t: -jnp.log(u)
        problem = jf.Problem(
            derivative, jf.Transport(p["d"]), p["d"], source, None, jf.Robin(1), uptake, domain
        )
        return jf.solve(problem, grid, jf.graded_mesh(0.1, 12, 2), throw=False).integral()[-1]

    results = [loss({"radius": 0.9, "d": np.where(is_outside, junk, 1.0)}) for junk in (1.0, 0.0, np.nan)]
    assert np.isfinite(results[0][1]["radius"])
    assert results[0][1]["d"][~is_outside].all()
    assert not results[0][1]["d"][is_outside].any()
    for other in results[1:]:
        jax.tree.map(np.testing.assert_array_equal, other, results[0])


@pytest.mark.slow
def test_a_pulsed_cylinder_in_the_open_plane():
    grid, omegas = jf.Grid([(-np.inf, np.inf)] * 2, [96, 38], scale=1.0), np.array([1.0, 3.0])
    problem = jf.Problem(ORDER, PLAIN, boundary={"wall": jf.Dirichlet(1j)}, domain=~ball((0, 0), 0.5))
    response, q = jf.frequency_response(problem, grid, omegas), (1j * omegas) ** 0.35
    np.testing.assert_allclose(
        response.at(0.6, 0.45), 1j * special.kv(0, 0.75 * q) / special.kv(0, q / 2), rtol=2e-2
    )
    np.testing.assert_allclose(
        response.flux("wall"), 1j * np.pi * q * special.kv(1, q / 2) / special.kv(0, q / 2), rtol=2e-2
    )
    with pytest.warns(RuntimeWarning, match="too coarse for ω"):
        jf.frequency_response(problem, grid, 1e5 * omegas)


@pytest.mark.slow
def test_a_periodic_row_of_cylinders_conducts_alike_wherever_the_seam_lies():
    @jax.jit
    def conductivity(centre):
        images = ball((centre, 0), 0.3) | ball((centre - 1, 0), 0.3)
        sides = {"x": jf.Periodic(), "y-": jf.Dirichlet(1), "wall": jf.Flux(0)}
        grid = jf.Grid([(0, 1), (-0.5, 0.5)], [40, 38])
        return jf.steady(jf.Problem(ORDER, PLAIN, boundary=sides, domain=~images), grid).flux("y-")

    solid = np.pi * 0.09  # This is Rayleigh's formula for a square array.
    for centre in 0.5, 0.695, 0.81, 1.0:
        assert conductivity(centre) == pytest.approx(
            1 - 2 * solid / (1 + solid - 0.3058 * solid**4), rel=2e-3
        )


@pytest.mark.slow
def test_refine_gives_an_honest_bound_also_of_a_run_that_is_compiled_already():
    @jax.jit
    def mass(grid, radius):
        problem = jf.Problem(
            ORDER, jf.Transport(1.0, decay=1.0), source=1.0, domain=ball((0.01, 0.02), radius)
        )
        return jf.steady(problem, grid).integral()

    for radius in np.linspace(0.7, 0.95, 25):
        result = jf.refine(lambda grid, radius=radius: mass(grid, radius), square(12))
        exact = np.pi * radius * (radius - 2 * special.i1(radius) / special.i0(radius))
        assert abs(result.value - exact) <= result.error < 0.2 * exact
        assert result.value == mass(result.grid, radius)


@pytest.mark.slow
def test_a_fit_moves_a_wall_and_chooses_its_grid():
    def rise(radius, x, y):
        return 1 - special.i0(np.hypot(x - 0.05, y)) / special.i0(radius)

    x, y = np.array(list(itertools.product((-0.3, 0.0, 0.3), repeat=2))).T

    def model(p, grid):
        domain = ball((p["x"], 0), p["radius"])
        return jf.steady(jf.Problem(ORDER, jf.Transport(1.0, decay=1.0), source=1.0, domain=domain), grid).at(
            x, y
        )

    guess, bounds = {"x": 0.0, "radius": 0.7}, {"x": (-0.1, 0.1), "radius": (0.6, 0.9)}
    result = jf.fit(model, guess, rise(0.8, x, y), sigma=2e-3, bounds=bounds, grid=square(8))
    assert result.converged
    assert result.grid.shape[0] > 9
    for name, value in {"x": 0.05, "radius": 0.8}.items():
        assert abs(result.params[name] - value) < result.stderr[name] / 2


@pytest.mark.slow
def test_a_well_beside_a_river_draws_all_its_water_from_it():
    @jax.jit
    def pumped(bank, distance):
        land = box((bank, -np.inf), (np.inf, np.inf), name="river")
        well, closed = jf.Point(1.0, at=(bank + distance, 0.5)), dict.fromkeys(["x+", "y"], jf.Flux(0))
        problem = jf.Problem(jf.Caputo(1.0), jf.Transport(1.0), source=well, boundary=closed, domain=land)
        state = jf.steady(problem, jf.Grid([(0, 4), (0, 1)], [64, 16]))
        return jnp.stack([state.flux("river"), state.at(4.0, 0.5)])

    for bank in np.array([6, 6.1, 6.5, 6.9]) / 16:
        for distance in np.array([0.01, 0.25, 0.5, 1, 1.7]) / 16:
            found, slopes = jax.jvp(pumped, (bank, distance), (0.0, 1.0))
            np.testing.assert_allclose(found, [-1, distance], atol=1e-5)
            np.testing.assert_allclose(slopes, [0, 1], atol=1e-4)


@pytest.mark.slow
def test_a_closed_mask_that_reaches_the_sides_is_closed_there():
    centres = (np.arange(90) + 0.5) / 45 - 1
    cell = jf.Shape.mask(np.hypot(centres[:, None], centres) < 1, [(-1, 1)] * 2, name="membrane")
    operator, closed = jf.Transport(1.0, decay=1.0), {"membrane": jf.Flux(0)}
    problem = jf.Problem(jf.Caputo(1.0), operator, source=1.0, boundary=closed, domain=cell)
    assert float(jf.steady(problem, jf.Grid([(-1, 1)] * 2, 32)).at(0.0, 0.0)) == pytest.approx(1)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["well", "x-"])
def test_a_condition_that_acts_nowhere_warns(name):
    domain = ball((0, 0), 0.8) - ball((50, 50), 0.2, name="well")
    problem = jf.Problem(jf.Caputo(1.0), jf.Transport(1.0), boundary={name: jf.Flux(1.0)}, domain=domain)
    with pytest.warns(RuntimeWarning, match=f"'{name}' acts nowhere"):
        jf.steady(problem, jf.Grid([(-1, 1)] * 2, 16))
