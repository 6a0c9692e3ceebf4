"""A checkpoint knows every part of its problem. No solver is needed to see that."""

from dataclasses import replace

import numpy as np
import pytest

import adaptgrid as ag
from adaptgrid.grids.region import Region
from adaptgrid.problem.model import Model
from adaptgrid.solver.checkpoint import Checkpoint
from adaptgrid.solver.checkpoint_facts import describe, solve_facts
from adaptgrid.stepping.request import Request
from adaptgrid.storage.checkpoints import StoredSolve, write_checkpoint
from adaptgrid.storage.fingerprint import Fingerprint

KERNEL = ag.kernels.gaussian(0.1, 2.0)
SKEWED = ag.kernels.cgmy(1, 3, 5, 0.5)
LINE = ag.Problem(KERNEL, np.cos, (0, 1), 0.5)
PLANE = {"kernel": None, "initial": lambda x: np.cos(x[:, 0]), "domain": [(0, 1)] * 2}
PAIR = {"initial": lambda x: np.stack([np.cos(x), x], axis=1)}
WHOLE_LINE = (-np.inf, np.inf)


def driven(entry, forcing=lambda t, x, u, drive: drive - u):
    return {"inputs": [entry], "forcing": forcing}


def weight(e):
    return (1 - abs(e)) * np.exp(-abs(e))


# Each makes the arguments of a problem from a number, and names what a change of it is called.
FAMILIES = {
    "drift": (lambda a: {"kernel": None, "drift": a}, "another drift"),
    "late drift": (lambda a: {"drift": lambda t, x: x + a * (t > 0.45)}, "another drift"),
    "diffusion": (lambda a: {"diffusion": lambda t, x: a * x**2}, "another diffusion"),
    "matrix": (lambda a: PLANE | {"diffusion": [[4, a], [a, 4]]}, "another diffusion"),
    "field of matrices": (
        lambda a: PLANE | {"diffusion": lambda t, x: x[:, :1, None] ** 2 * [[4, a], [a, 4]]},
        "another diffusion",
    ),
    "jump_size": (lambda a: {"jump_size": lambda t, x, e: e + a * e**3}, "another jump_size"),
    "second kernel": (lambda a: PAIR | {"kernel": ag.PerComponent(KERNEL, a * KERNEL)}, "kernel"),
    "second drift": (lambda a: PAIR | {"drift": ag.PerComponent(None, a)}, "another drift"),
    "which component": (
        lambda a: PAIR | {"kernel": ag.PerComponent(*[KERNEL, None][:: 1 if a == 1 else -1])},
        "`kernel` is integrable for component 0 there",
    ),
    "order": (lambda a: {"kernel": ag.kernels.fractional(a / 2)}, "another kernel"),
    "horizon": (lambda a: {"kernel": ag.kernels.fractional(0.5, horizon=a)}, "non-integrable on"),
    "tempering": (lambda a: {"kernel": ag.kernels.cgmy(1, 5, 5 * a, 0.5)}, "another kernel"),
    "compensation": (
        lambda a: {"kernel": SKEWED.compensated() if a == 1 else SKEWED},
        "`kernel` is compensated",
    ),
    "compensation of a part": (
        lambda a: {"kernel": KERNEL + (SKEWED.compensated() if a == 1 else SKEWED)},
        "`kernel` is partly compensated",
    ),
    "no kernel": (lambda a: {"kernel": None if a == 1 else KERNEL}, "`kernel` is None there"),
    "kind of input": (lambda a: driven(ag.Gradient() if a == 1 else ag.Integral()), "`inputs`"),
    "use of an input": (lambda a: driven(ag.Gradient(), lambda t, x, u, p: a * p), "forcing"),
    "use of a large input": (
        lambda a: driven(ag.Gradient(), lambda t, x, u, p: a * np.maximum(p - 100, 0)),
        "another forcing",
    ),
    "jump weight": (lambda a: driven(ag.JumpIntegral(lambda e: np.sin(a * e))), "other inputs"),
    "convolved kernel": (
        lambda a: driven(ag.Convolution(ag.kernels.laplace(a, 1.0))),
        "other inputs",
    ),
    "convolved function": (
        lambda a: driven(ag.Convolution(lambda e: weight(a * e), WHOLE_LINE)),
        "other inputs",
    ),
    "support": (lambda a: driven(ag.Convolution(weight, (-1, a))), "`inputs`"),
    "of": (
        lambda a: driven(ag.Convolution(KERNEL, of=lambda t, y, u: np.abs(u) ** a)),
        "other inputs",
    ),
    "integral": (lambda a: driven(ag.Integral(lambda x, y: x + a * y)), "other inputs"),
    "limits": (lambda a: driven(ag.Integral(limits=lambda x: (x / a, 1))), "other inputs"),
    "exterior": (lambda a: {"exterior": ag.Periodic() if a == 1 else ag.NoFlux()}, "`exterior`"),
    "region": (
        lambda a: PLANE | {"exterior": ag.NoFlux(lambda x: (x**2).sum(axis=1) < a**8 / 2)},
        "another region",
    ),
    "no region": (
        lambda a: {"exterior": ag.VolumeConstraint(0, None if a == 1 else lambda x: x < 0.5)},
        "`region`",
    ),
    "steady": (lambda a: {"t_end": np.inf, "forcing": lambda t, x, u: a - u}, "another forcing"),
    "steady or not": (lambda a: {"t_end": np.inf if a == 1 else 1e9}, "`t_end` is inf there"),
}


def request(changes, norm="max"):
    model = Model(replace(LINE, **changes))
    return Request(model, np.array([model.t_end]), 1e-3, norm)


def write(path, request):
    samples = Fingerprint.of(request.model, Region.bare(request.model.box)).samples
    write_checkpoint(path, StoredSolve(solve_facts(request), samples, {}))


@pytest.mark.parametrize("name", FAMILIES)
def test_the_same_problem_is_accepted_and_a_nearby_one_is_refused(tmp_path, name):
    (family, message), path = FAMILIES[name], tmp_path / "state.npz"
    write(path, request(family(1)))
    Checkpoint(path, request(family(1)))
    with pytest.raises(ag.InputError, match=f"another problem: .*{message}"):
        Checkpoint(path, request(family(1.001)))


def test_another_norm_is_refused(tmp_path):
    write(tmp_path / "state.npz", request({}))
    with pytest.raises(ag.InputError, match="`norm` is max there and mean here"):
        Checkpoint(tmp_path / "state.npz", request({}, "mean"))


def test_a_coefficient_is_not_called_where_the_values_are_given():
    def model(sign):
        changes = {"drift": lambda t, x: sign * np.sqrt(x), "exterior": ag.VolumeConstraint(0)}
        return request(changes).model

    nodes = np.linspace(-1, 2, 31)[:, None]
    fingerprint = Fingerprint.of(model(1), Region.bare(model(1).box))
    fingerprint = fingerprint.at_nodes(model(1), nodes, nodes)
    assert [fingerprint.mismatch(model(sign)) for sign in (1, -1)] == [None, "another drift"]


def test_a_setting_is_described_by_its_public_arguments_alone():
    scheme = ag.Theta(8, 1, quadrature=ag.quadrature.MonteCarlo(5, 3))
    object.__setattr__(scheme, "internal", 1)
    assert describe(scheme) == "Theta(steps=8, theta=1, quadrature=MonteCarlo(n=5, seed=3))"
