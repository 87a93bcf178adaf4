import os
import pathlib

import jax
import pytest

os.environ["MPLBACKEND"] = "agg"
jax.config.update("jax_enable_x64", True)
# Nearly all of the suite's time is compiling. The tests that start their own process keep the optimiser on.
jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture
def tritium():
    path = pathlib.Path(__file__).parents[2] / "shared" / "data" / "tritium.csv"
    if not path.exists():
        pytest.skip("the measured tritium data are not beside the checkout")
    return path


@pytest.fixture(autouse=True, scope="module")
def release_compiled_code():
    """A process can map only so many compiled kernels."""
    yield
    jax.clear_caches()
