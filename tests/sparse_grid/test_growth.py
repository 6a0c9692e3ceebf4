import numpy as np
import pytest

import adaptgrid as ag

#: Breakage, with a forcing that cancels the loss of a one-sided kernel: (1 + t)² exp(−x(1 + t)).
BREAKAGE = ag.Problem(
    kernel=ag.kernels.uniform(0, 25, rate=50.0),
    initial=lambda x: np.exp(-x),
    forcing=lambda t, x, u: (50 - x) * u,
    domain=(0, 25),
    t_end=2.0,
    exterior=ag.VolumeConstraint(0.0),
)


@pytest.mark.parametrize("scheme", [ag.Theta(200), ag.Theta(400, 1), ag.Multistep(400, 2)])
def test_steps_that_spoil_the_growth_warn(scheme):
    with pytest.warns(ag.AccuracyWarning, match="too long for the rate"):
        solution = ag.solve(BREAKAGE, grid=ag.Uniform(76), scheme=scheme)
    assert abs(solution(0.0) / 9 - 1) > 0.25


def test_steps_that_follow_the_growth_do_not():
    solution = ag.solve(BREAKAGE, grid=ag.Uniform(251), scheme=ag.Multistep(500, 5))
    assert solution(0.0) == pytest.approx(9, rel=0.02)
