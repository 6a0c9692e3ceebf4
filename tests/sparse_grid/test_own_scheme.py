import pytest
from convergence import order
from own_schemes import Even, Heun

import adaptgrid as ag

FINE = ag.Uniform(33, order=7)


class AdamsBashforth(Even):
    """The method of lines, on the bare jump operator and two past times."""

    memory = 2

    def step(self, equation, past, t):
        slopes = [
            equation.rate * (equation.jump(u) - u) + equation.forcing(time, u, t)
            for time, u in past
        ]
        before, u = past[-1]
        return u + (t - before) * (1.5 * slopes[-1] - 0.5 * slopes[0])


@pytest.mark.parametrize("kind", [Heun, AdamsBashforth])
@pytest.mark.parametrize("grid", [FINE, ag.Adaptive(1e-5)], ids=["uniform", "adaptive"])
def test_a_users_scheme_has_its_order(growing, kind, grid):
    counts = [16, 32]
    errors = [ag.solve(growing, grid=grid, scheme=kind(n)).error() for n in counts]
    assert isinstance(kind(1), ag.Scheme)
    assert order(counts, errors) == pytest.approx(2, abs=0.25)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("step", lambda equation, past, t: past[-1][1][:, 0], "`scheme.step` returned shape"),
        ("step", lambda equation, past, t: None, "step.*None"),
        ("times", lambda t_end: [0, t_end / 2], "from 0 to t_end"),
        ("times", lambda t_end: [t_end, 0], "increasing"),
        ("memory", 0, "`memory`"),
    ],
)
def test_a_broken_scheme_is_refused(growing, name, value, message):
    scheme = Heun(2)
    setattr(scheme, name, value)
    with pytest.raises(ag.InputError, match=message):
        ag.solve(growing, grid=FINE, scheme=scheme)
