"""A brief run of the installed wheel, with only its required dependencies, against exact values."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxfrac as jf

jax.config.update("jax_enable_x64", True)


@jax.jit
@jax.value_and_grad
def centre(alpha):
    initial = lambda x, y: jnp.sin(jnp.pi * x)
    problem = jf.Problem(jf.Caputo(alpha), jf.Transport(1), initial, boundary={"y": jf.Flux(0)})
    grid, ts = jf.Grid([(0, 1), (0, 1)], [200, 3]), jf.graded_mesh(1.0, 128, 4.0)
    return jf.solve(problem, grid, ts).at(0.5, 0.5, 1.0)


exact = 0.05687533871907823, -0.09213698999067893
np.testing.assert_allclose(centre(0.5), exact, atol=4e-5)
decay = lambda alpha: jf.solve_ode(jf.Caputo(alpha), lambda y, t: -(np.pi**2) * y, 1.0, [0, 1]).us[-1]
np.testing.assert_allclose(jax.value_and_grad(decay)(0.5), exact, rtol=1e-5)
times = np.linspace(0.1, 1, 5)
result = jf.fit(lambda rate: jf.mittag_leffler(-rate * times, 1.0), 1.0, np.exp(-2 * times), progress=False)
np.testing.assert_allclose(result.params, 2, rtol=1e-6)
print(f"The wheel works on JAX {jax.__version__}.")
