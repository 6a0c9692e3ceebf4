"""Kernels from observed jumps, and from tables with replicates, units and gaps."""

import pickle

import numpy as np
import pytest
from scipy import stats

import adaptgrid as ag
from adaptgrid.cli import main

RANDOM = np.random.default_rng(4)
DISTANCES, SEEDS = RANDOM.lognormal(3, 1, 40).round(2), RANDOM.integers(1, 9, 40)
FIELD = "tree,distance,seeds / T0,NA,3 / " + " / ".join(
    f"T{k + 1},{r},{n}" for k, (r, n) in enumerate(zip(DISTANCES, SEEDS, strict=True))
)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "table.csv").write_text(content.replace(" / ", "\n"), encoding="utf-8")
        return ag.Kernel.from_csv(tmp_path / "table.csv", **options)

    return read


@pytest.mark.parametrize(
    "jumps",
    [
        [1.0, 3.0],
        RANDOM.standard_cauchy(3000),
        RANDOM.poisson(3, 500),
        1e6 + RANDOM.normal(size=50),
        1e-9 * np.append(RANDOM.normal(size=50), 1e4),
        [0] * 90 + [1, 2, 50],
    ],
)
def test_samples_keep_their_mean_and_variance(jumps):
    kernel = ag.Kernel.from_samples(jumps, 2.5)
    assert kernel.rate == pytest.approx(2.5)
    assert kernel.mean == pytest.approx(np.mean(jumps), abs=1e-8 * np.std(jumps))
    assert kernel.variance == pytest.approx(np.var(jumps), rel=1e-7, abs=0)


@pytest.mark.parametrize("dim", [2, 3])
def test_distances_keep_their_mean_square(dim):
    for r in (np.append(DISTANCES, [0, 5e4]), 100 + DISTANCES / 100):
        kernel = ag.Kernel.from_samples(r, dim=dim)
        assert kernel.variance == pytest.approx([np.mean(r**2) / dim] * dim, rel=1e-8)


def test_many_samples_approach_their_density():
    random, e = np.random.default_rng(0), np.linspace(0, 8, 17)
    line = ag.Kernel.from_samples(random.gamma(4, size=50_000))
    assert line(e) == pytest.approx(stats.gamma(4).pdf(e), abs=0.01)
    plane = ag.Kernel.from_samples(random.rayleigh(size=50_000), dim=2)
    assert plane(np.outer(e, [0.6, 0.8])) == pytest.approx(np.exp(-e * e / 2) / 2 / np.pi, abs=0.01)
    assert pickle.loads(pickle.dumps(plane))([0.3, 0.1]) == plane([0.3, 0.1])


def test_vectors_keep_their_covariance():
    jumps = np.random.default_rng(1).normal(size=(30, 2)) @ [[1, 0.5], [0, 2]] + [1, 0]
    kernel, diagonal = ag.Kernel.from_samples(jumps), np.array([1e-3, 1e-3])
    assert kernel.mean == pytest.approx(jumps.mean(axis=0), rel=1e-6)
    assert kernel.variance == pytest.approx(jumps.var(axis=0), rel=1e-6)
    assert kernel.symbol(diagonal).real == pytest.approx(
        -np.mean((jumps @ diagonal) ** 2) / 2, 1e-4
    )


def test_a_weight_is_a_repeated_jump():
    weighted = ag.Kernel.from_samples([1, 2, 5, 9], weights=[0.2, 0.1, 0.1, 0])
    with pytest.warns(ag.AccuracyWarning, match="left out 1 of 5"):
        assert weighted(1.5) == pytest.approx(ag.Kernel.from_samples([1, 1, np.nan, 2, 5])(1.5))


@pytest.mark.parametrize(
    ("jumps", "options", "message"),
    [
        ([], {}, "two different jumps"),
        ([2, 2], {}, "two different jumps"),
        ([1, np.inf], {}, "index 1: the jump is infinite"),
        ([1, -2], {"dim": 2}, "index 1: the distance -2 is negative"),
        ([1, 2], {"weights": [1]}, "one for each"),
        ([1, 2], {"weights": [1, -1]}, "index 1: the weight -1 is negative"),
        ([[0, 0], [1, 1], [2, 2]], {}, "do not fill 2 dimensions"),
        ([[0, 0], [1, 0], [2, 2]], {"dim": 3}, "2 coordinates"),
        (np.ones((2, 9)), {}, "shape"),
    ],
)
def test_bad_samples_are_refused(jumps, options, message):
    with pytest.raises(ag.InputError, match=message):
        ag.Kernel.from_samples(jumps, **options)


def test_a_file_of_observed_distances(read):
    with pytest.warns(ag.AccuracyWarning, match="left out 1 row .* line 2"):
        kernel = read(FIELD, kind="samples", dim=2)
    assert kernel.rate == pytest.approx(1)
    assert kernel.variance == pytest.approx([np.average(DISTANCES**2, weights=SEEDS) / 2] * 2)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", [None, "offsets", "distances", "bins", "centres"])
@pytest.mark.parametrize(
    "content",
    [FIELD, FIELD.replace("T0,NA,3 / ", ""), " / ".join(map(str, ["distance", *DISTANCES]))],
    ids=["gap", "weighted", "alone"],
)
def test_any_other_kind_leads_to_samples(read, kind, content):
    with pytest.raises((ag.InputError, ag.AccuracyWarning), match='kind="samples"'):
        read(content, kind=kind)


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("7 / 2.5 / 7 / 4", {}),
        ("Weite / 7 / 2,5 / 7 / 4", {}),
        ("jump / 7 m / 2.5 m / 7m / 4 m", {}),
        ("seeds;distance / 2;7 / 1;2,5 / 1;4", {}),
        ('"","x" / "1",7 / "2",2.5 / "3",7 / "4",4', {}),
        ("year,distance,plot / 2023,7,1 / 2023,2.5,1 / 2024,7,2 / 2024,4,5", {}),
        ("a,b / 1,7 / 2,2.5 / 3,7 / 4,4", {"columns": "b"}),
    ],
)
def test_forms_of_a_file_of_samples(read, content, options):
    kernel = read(content, kind="samples", **options)
    assert (kernel.mean, kernel.variance) == pytest.approx((5.125, np.var([7, 2.5, 7, 4])))


def test_a_comma_between_whole_numbers(read):
    assert read("jump,n / 7,3 / 2,1", kind="samples").mean == pytest.approx(5.75)
    assert read("7,3 / 2,1", kind="samples", decimal=".").mean == pytest.approx(5.75)
    assert read("7,3 / 2,1", kind="samples", decimal=",").mean == pytest.approx(4.7)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("7,3 / 2,1", "ambiguous"),
        ("dx,dy / 1.5,2 / 0.5,3", "which column"),
        ("1,7.5 / 2,2.5 / 3,4.5", "which column"),
        ("distance / 700 m / 250 m / 1.2 km", "line 4.*one unit"),
        ("distance,unit / 700,m / 1.2,km", "not converted"),
        ("distance / 7 / >50 / 3", "line 3"),
    ],
)
def test_samples_that_could_be_misread(read, content, message):
    with pytest.raises((ag.InputError, ag.AccuracyWarning), match=message):
        read(content, kind="samples")


def test_replicates_with_a_unit_and_a_gap(read):
    content = "line,distance,n / a,0 m,6 / b,0 m,4 / a,8 m,NA / b,8 m,3 / a,20 m,1 / b,20 m,0"
    with pytest.warns(ag.AccuracyWarning, match="left out 1 row .* line 4"):
        assert read(content, kind="distances")([0, -8, 20]).tolist() == [5, 3, 0.5]
    with pytest.warns(ag.AccuracyWarning, match="left out 1"):
        assert ag.Kernel.from_table([0, 0, 0, 1, 1], [1, 2, 6, np.nan, 2])(0.5) == 2.5
    with pytest.warns(ag.AccuracyWarning, match="line 2"):
        assert read("0,1 / 1,NA / 2,3")(1) == 2
    with pytest.warns(ag.AccuracyWarning, match="line 3"):
        assert read("n,distance / 1,0 / NA,1 / 3,2", kind="distances")(1) == 2
    assert read("0-4 m,8 / 4-10 m,3", kind="bins")([1, 5]).tolist() == [2, 0.5]


def test_a_repeat_that_may_be_a_jump_gets_a_warning(read):
    with pytest.warns(ag.AccuracyWarning, match="line 3: the offset 1 is repeated from line 2"):
        assert read("0,1 / 1,2 / 1,4 / 3,0")(1) == 3
    with pytest.warns(ag.AccuracyWarning, match="for a jump"):
        ag.Kernel.from_table([0, 0, 1, 1], [0, 2, 2, 0])


def test_bins_about_whole_days_keep_the_mean(read):
    assert read("day,cases / 1,2 / 2,1 / 5,1", kind="centres").mean == pytest.approx(2.25)
    assert read("0 / 2 / 1 / 0 / 0 / 1", kind="centres").mean == pytest.approx(2.25)
    assert read("0,1 / 2,8", kind="centres", dim=2)([[0, 0.5], [2, 0]]) == pytest.approx(1 / np.pi)
    with pytest.raises(ag.InputError, match="not evenly spaced"):
        read("0,1 / 2,1 / 5,1", kind="centres")


def test_arrays_take_a_rate_and_a_dimension():
    cone = ag.Kernel.from_table([0, 1], [5, 0], rate=2, dim=2)
    assert cone([0.3, -0.4]) == pytest.approx(3 / np.pi)
    assert ag.Kernel.from_histogram([0, 2], [7], 1, dim=2).variance == pytest.approx([1, 1])


def test_the_command_line_reads_samples(tmp_path, capsys):
    (tmp_path / "seen.csv").write_text("a,b,c\n1,2,7\n2,4,7\n")
    command = ["kernel", str(tmp_path / "seen.csv"), "--out", str(tmp_path)]
    assert main([*command, "--kind", "samples", "--columns", "b"]) == 0
    assert "λ = 1 mean 3 variance 1 " in " ".join(capsys.readouterr().out.replace(":", "").split())
