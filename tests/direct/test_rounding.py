"""Programs that rounding keeps from IPOPT's tolerances, although they are solved to working precision."""

import numpy as np
import pytest
from known import brock_mirman

from ocfish.budget import Budget
from ocfish.direct.solve import solve_direct
from ocfish.model import freeze


@pytest.mark.parametrize("steps", [10, 15, 20, 25, 30, 60])
def test_a_last_step_at_the_edge_of_the_domain(steps):
    # All is eaten at the end, where (x - c) ** 0.4 magnifies the rounding of x - c without limit.
    solution, saved = solve_direct(freeze(brock_mirman(steps)), 1e-6, None, Budget()), 0.4 * 0.96
    eaten = (1 - saved) / (1 - saved ** (steps - np.arange(steps)))
    np.testing.assert_allclose((solution["c"] / solution["x"])[:-1], eaten, rtol=1e-6)
