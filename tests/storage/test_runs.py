import json
import shutil
from contextlib import suppress

import numpy as np
import pytest

import adaptgrid as ag

KINDS = ["piecewise", "tensor", "hierarchical"]


def problem(dim, components):
    def initial(x):
        s = x if dim == 1 else x.sum(axis=1)
        u = np.sin(s) + (s < 0.3 if dim == 1 else 0)
        return np.stack([k * u for k in range(1, components + 1)], axis=1) if components else u

    return ag.Problem(ag.kernels.gaussian(0.1, 1.0, dim=dim), initial, [(0, 1)] * dim, 0.5)


@pytest.fixture
def altered(format1, tmp_path):
    def altered(kind, key, change):
        with np.load(format1 / f"{kind}.npz") as archive:
            arrays = dict(archive)
        if (new := change(arrays.pop(key, None))) is not None:
            arrays[key] = new
        np.savez(tmp_path / "altered.npz", **arrays)
        return tmp_path / "altered.npz"

    return altered


@pytest.mark.parametrize(
    ("dim", "components", "grid"),
    [
        (1, 0, None),
        (1, 1, ag.Uniform(17)),
        (1, 2, ag.Adaptive(1e-2, 2)),
        (2, 2, ag.Uniform([5, 7])),
        (2, 0, ag.Adaptive(1e-2)),
        (3, 2, ag.Adaptive(1e-1, 1, 2)),
    ],
)
def test_a_loaded_solution_is_the_same_to_the_last_bit(tmp_path, dim, components, grid):
    scheme = grid and ag.Theta(2)
    saved = ag.solve(problem(dim, components), grid=grid, scheme=scheme, save_at=[0, 0.25])
    saved.save(tmp_path / "first")
    ag.load(tmp_path / "first").save(tmp_path / "second")
    loaded = ag.load(tmp_path / "second")

    x = np.random.default_rng(0).random((2000, dim) if dim > 1 else 2000)
    for t in [0, 0.25, 0.5]:
        assert loaded(x, t).tobytes() == saved(x, t).tobytes()
        for name in ("times", "points", "values", "levels", "discontinuities"):
            first, second = getattr(saved.at(t), name), getattr(loaded.at(t), name)
            np.testing.assert_array_equal(first, second, strict=True)
    for name in ("domain", "stats", "settings", "error_estimate"):
        assert getattr(loaded, name) == getattr(saved, name)


@pytest.mark.parametrize("kind", KINDS)
def test_files_of_format_1_stay_readable(format1, kind):
    expected = json.loads((format1 / "expected.json").read_text())[kind]
    solution = ag.load(format1 / f"{kind}.npz")
    assert solution.times.tolist() == expected["times"]
    for t, u in zip(expected["times"], expected["u"], strict=True):
        # Processors differ in the last bit, by whether they fuse a product with a sum.
        np.testing.assert_allclose(solution(expected["x"], t), u, rtol=0, atol=1e-14)


def test_a_loaded_solution_can_be_held_to_the_exact_one(format1):
    solution = ag.load(format1 / "piecewise.npz")
    assert solution.error(ag.examples.discontinuous().exact, "max") <= 1e-6


def test_an_unbounded_error_estimate_survives(format1, tmp_path):
    solution = ag.load(format1 / "piecewise.npz")
    solution.error_estimate = np.inf
    solution.save(tmp_path / "run.npz")
    assert ag.load(tmp_path / "run.npz").error_estimate == np.inf


@pytest.mark.parametrize("kind", KINDS)
def test_a_file_from_a_big_endian_machine_loads(format1, tmp_path, kind):
    with np.load(format1 / f"{kind}.npz") as archive:
        swapped = {key: a.astype(a.dtype.newbyteorder(">")) for key, a in archive.items()}
    np.savez_compressed(tmp_path / "swapped.npz", **swapped)
    first, second = ag.load(format1 / f"{kind}.npz"), ag.load(tmp_path / "swapped.npz")
    np.testing.assert_array_equal(first(first.points), second(first.points))


@pytest.mark.parametrize(
    ("kind", "key", "change", "message"),
    [
        (
            "tensor",
            "run_format",
            lambda a: 0 * a + 3,
            "newer format 3, from adaptgrid 0.1.0.*upgrade",
        ),
        ("tensor", "run_format", lambda a: a - 1, "damaged"),
        ("tensor", "run_format", lambda a: None, "not a saved run"),
        ("tensor", "checkpoint_format", lambda a: np.array(1), "is a checkpoint"),
        ("tensor", "times", lambda a: a[::-1], "times do not increase"),
        ("tensor", "box", lambda a: a[:, ::-1], "reversed"),
        ("tensor", "shape", lambda a: a + 1, "wrong shape"),
        ("tensor", "0/kind", lambda a: np.array("piecewise"), "no interpolant"),
        ("tensor", "1/function/stencils0", lambda a: a + 1000, "stencils"),
        ("tensor", "1/function/stencils1", lambda a: a - 1000, "stencils"),
        ("piecewise", "0/function/edges", lambda a: a[::-1], "do not increase"),
        ("piecewise", "0/function/edges", lambda a: a[1:], "do not match"),
        ("piecewise", "0/function/coefficients", lambda a: np.tile(a, (1, 40, 1)), "do not match"),
        ("piecewise", "0/function/coefficients", lambda a: a * np.nan, "not finite"),
        ("hierarchical", "0/function/parents", lambda a: a[::-1], "parent"),
        ("hierarchical", "0/function/order", lambda a: a + 5, "order"),
    ],
)
def test_a_wrong_file_is_refused_with_the_cause(altered, kind, key, change, message):
    with pytest.raises(ag.InputError, match=rf"altered\.npz .*{message}"):
        ag.load(altered(kind, key, change))


@pytest.mark.parametrize("kind", KINDS)
def test_every_entry_is_checked(format1, altered, kind):
    with np.load(format1 / f"{kind}.npz") as archive:
        keys = [key for key in archive if not key.startswith("0/")]
    for key in keys:
        for change in (lambda a: None, lambda a: a[None], lambda a: np.zeros(a.shape, complex)):
            with pytest.raises(ag.InputError):
                ag.load(altered(kind, key, change))
        # Some entries may be empty. Whatever then loads must also work.
        with suppress(ag.InputError):
            solution = ag.load(altered(kind, key, lambda a: a[:0] if a.ndim else a))
            assert np.isfinite(solution(solution.points)).all()


def test_a_truncated_file_is_refused(format1, tmp_path):
    (tmp_path / "run.npz").write_bytes((format1 / "tensor.npz").read_bytes()[:-100])
    with pytest.raises(ag.InputError, match="cut short"):
        ag.load(tmp_path / "run.npz")


def test_a_file_that_was_unpacked_and_zipped_again_loads(format1, tmp_path):
    shutil.unpack_archive(format1 / "tensor.npz", tmp_path / "entries", "zip")
    again = shutil.make_archive(tmp_path / "again", "zip", tmp_path / "entries")
    np.testing.assert_array_equal(ag.load(again).values, ag.load(format1 / "tensor.npz").values)
