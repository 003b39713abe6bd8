import numpy as np

from oem.iteration import Options, iterate
from oem.prior import Prior
from oem.quadratic import Quadratic


def test_a_run_that_leaves_its_last_step_ends_at_the_first_state_under_the_threshold(route):
    def linearise(x, _):
        residual, slope = 100.0 - 10 * x**2, 20 * x
        return Quadratic(residual @ residual, slope * residual, slope[:, None] ** 2), x

    def run(xa, leaves_last_step):
        done = iterate(linearise, Prior(xa, 10 * np.eye(1)), 1.0, Options(), leaves_last_step=leaves_last_step)
        return done.iterations, done.status, done.history.step_size

    (steps, status, sizes), (all_steps, _, _) = (
        route(run)(np.full(1, 2.0), np.array(leaves)) for leaves in (True, False)
    )
    assert status == 0 and steps == all_steps - 1
    assert sizes[steps] < 1.0 < sizes[steps - 1]
