"""Time-fractional diffusion and wave equations in JAX."""

from ._problem import Problem
from ._solution import Solution
from ._solve import solve
from ._space.boundaries import Dirichlet, Flux, Neumann, Periodic, Robin
from ._space.elliptic import Elliptic
from ._space.grid import Grid
from ._space.transport import Transport
from ._time.derivative import Caputo
from ._time.mesh import graded_mesh
from ._time.mittag_leffler import mittag_leffler
from ._time.sampled import caputo_derivative
