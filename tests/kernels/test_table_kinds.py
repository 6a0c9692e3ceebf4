"""Histograms, distances, and the files that R, pandas and field notes produce."""

import pickle

import numpy as np
import pytest
from scipy import integrate, special

import adaptgrid as ag
from adaptgrid.cli import main
from adaptgrid.examples.measured import CATCHES, DISTANCES, dispersal
from experiments.gallery_dispersal import theory

E, VALUES = [2.0, 6.0, 7.5, 30.0], [9.0, 4.0, 5.0, 0.0]
EDGES, WEIGHTS = np.array([0.0, 4.0, 10.0, 40.0]), np.array([80.0, 15.0, 5.0])


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "table.csv").write_text(content.replace(" / ", "\n"), encoding="utf-8")
        return ag.Kernel.from_csv(tmp_path / "table.csv", **options)

    return read


def test_a_histogram_gives_each_bin_its_mass():
    edges, weights, k = np.array([-3, -1, 0, 0.5, 2, 4, 5]), np.array([0, 2, 1, 0, 5, 0]), 1.7
    kernel = pickle.loads(pickle.dumps(ag.Kernel.from_histogram(edges, weights)))
    assert (kernel.rate, kernel.support) == (pytest.approx(8), (-3, 5))
    assert kernel([-4, -0.5, 0.25, 1, 3]) == pytest.approx([0, 2, 2, 0, 2.5])
    waves = np.diff(np.exp(1j * k * edges)) / (1j * k * np.diff(edges))
    assert kernel.symbol(k) == pytest.approx(weights @ (waves - 1), rel=1e-14)
    assert ag.Kernel.from_histogram(edges, weights, rate=2)(3.0) == pytest.approx(2.5 / 4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 1, 2], [1]), "one weight for each bin"),
        (np.histogram([0.5, 1.5, 1.6, 3], [0, 1, 2, 4]), "`edges`"),
        (([0, 2, 1], [1, 1]), "increasing"),
        (([0, 1, 2], [1, -1]), "index 1: the weight -1 is negative.*Convolution"),
        (([0, 1, 2], [1, np.nan]), "index 1: the weight is missing"),
        (([0, 1, 2], [0, 0]), "every weight is zero"),
        (([0, 1], [1], 0), "`rate`"),
    ],
)
def test_a_bad_histogram(arguments, message):
    with pytest.raises(ag.InputError, match=message):
        ag.Kernel.from_histogram(*arguments)


@pytest.mark.parametrize(
    "content",
    [
        '"","...1","n" / "1",2,9 / "2",6,4 / "3",7.5,5 / "4",30,0',
        '"";"a";"n" / "3";2;9 / "8";6;4 / "9";7,5;5 / "12";30;0',
        '"a" "n" / "1" 2 9 / "2" 6 4 / "3" 7.5 5 / "4" 30 0',
        "    a  n / 0   2  9 / 1   6  4 / 2 7.5  5 / 3  30  0",
        ",a,n / 0,6,4 / 1,2,9 / 2,30,0 / 3,7.5,5",
        ",0,1 / 0,2,9 / 1,6,4 / 2,7.5,5 / 3,30,0",
        ",Unnamed: 0,density,offset / 0,0,9,2 / 1,1,4,6 / 2,2,5,7.5 / 3,3,0,30",
        "id,e,n / 1,2,9 / 2,6,4 / 3,7.5,5 / 4,30,0",
        "site,day,e,n / A,2024-05-01,2,9 / B,2024-05-02,6,4 / C,2024-05-02,7.5,5 / D,,30,0",
        'e,n,Notes / 2,9,12 / 6,4, / 7.5,5,"two\nlines, 3,4" / 30,0,NA',
        "2 9 trap 12 wet / 6 4 / 7.5 5 moved / 30 0",
    ],
)
def test_row_numbers_and_remarks_are_skipped(read, content):
    kernel = read(content)
    assert (kernel.support, kernel(E).tolist()) == ((2, 30), VALUES)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (",site1,site2 / 0,9,8 / 1,4,3 / 2,1,2", "3 columns"),
        ("id,e,n / 1,2,9% / 2,6,4% / 3,8,1%", "the value '9%' is not a number"),
        (',name,n / "1",oak,9 / "2",elm,4', "3 columns"),
        (",e,n,error / 0,2,9,1 / 1,6,4,1", r"columns=\(2, 3\)"),
        ("e,n,notes / about 2,9, / 6,4,wet / 7,5,dry", "line 2: the offset 'about 2'"),
        ("from,to,n / 0,4,80 / 4,10,15", 'kind="bins"'),
        ("share / 0.5 / 0.3 / 0.2", 'kind="bins"'),
    ],
)
def test_what_could_be_misread_is_refused(read, content, message):
    with pytest.raises(ag.InputError, match=message):
        read(content)


@pytest.mark.parametrize("header", ["distance_m,n", "Radius (km),n", "dispersal dist,n / m,1/m"])
def test_distances_without_a_kind_get_a_warning(read, header):
    content = f"{header} / 0,9 / 6,4 / 30,0"
    with pytest.warns(ag.AccuracyWarning, match='kind="distances"'):
        assert read(content)(-6) == 0
    assert read(content, kind="offsets")(-6) == 0
    assert read(content, kind="distances")(-6) == 4
    assert read(content.replace("0,9", "-1,9")).support == (-1, 30)


def test_an_index_that_is_read_as_offsets_gets_a_warning(read):
    with pytest.warns(ag.AccuracyWarning, match="counts the rows"):
        assert read(",p / 0,5 / 1,3 / 2,1").support == (0, 2)


@pytest.mark.parametrize(
    ("dim", "sphere", "wave"),
    [(1, 2, np.cos), (2, 2 * np.pi, special.j0), (3, 4 * np.pi, lambda z: np.sin(z) / z)],
)
def test_distances_are_the_same_in_all_directions(read, dim, sphere, wave):
    content = "n,distance / 9,2 / 4,6 / 5,7.5 / 0,30"
    kernel, direction = read(content, kind="distances", dim=dim), -np.ones(dim) / np.sqrt(dim)

    def integral(f):
        return (
            sphere
            * integrate.quad(
                lambda r: f(r) * np.interp(r, E, VALUES) * r ** (dim - 1), 2, 30, points=E
            )[0]
        )

    assert kernel(np.outer([1, 4, 6], direction).squeeze()) == pytest.approx([0, 6.5, 4])
    assert kernel.rate == pytest.approx(integral(np.ones_like), rel=1e-13)
    symbol = kernel.symbol(0.4 * direction.squeeze())
    assert symbol == pytest.approx(integral(lambda r: wave(0.4 * r) - 1), rel=1e-12)
    assert read(content, kind="distances", dim=dim, rate=3).rate == pytest.approx(3)


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("lower,upper,n / 0,4,80 / 4,10,15 / 10,40,5", {}),
        ("10;40;5,0 / 0;4;80,0 / 4;10;15,0", {}),
        ("count\tfrom (m)\tto (m)\tnote / 80\t0\t4\twet / 15\t4\t10 / 5\t10\t40", {}),
        ('"","a","b","n" / "1",0,4,80 / "2",4,10,15 / "3",10,40,5', {}),
        ("class,n / 0-4,80 / 4–10,15 / 10 to 40,5", {}),
        ('"","Var1","Freq" / "1","(0,4]",80 / "2","(4,10]",15 / "3","(10,40]",5', {}),
        ("a,b,2023,2024 / 0,4,1,80 / 4,10,1,15 / 10,40,1,5", {"columns": (1, 2, 4)}),
    ],
)
def test_bins_with_edges(read, content, options):
    kernel = read(content, kind="bins", **options)
    assert kernel.support == (0, 40)
    assert kernel(EDGES[:-1] + 1) == pytest.approx(WEIGHTS / np.diff(EDGES))


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("Serial interval / share / 0.5 / 0.25 / 0.125 / 0.0625 / 0.0625 / Source: a trial", {}),
        ("0,5 / 0,25 / 0,125 / 0,0625 / 0,0625", {}),
        (",0 / 0,8 / 1,4 / 2,2 / 3,1 / 4,1", {"rate": 1}),
        ('"","x" / "1",8 / "2",4 / "3",2 / "4",1 / "5",1', {"rate": 1}),
        ("day,n / 1,8 / 2,4 / 3,2 / 4,1 / 5,1", {"rate": 1, "columns": ["n"]}),
    ],
)
def test_weights_alone_lie_on_unit_bins(read, content, options):
    kernel = read(content, kind="bins", **options)
    assert kernel(np.arange(-1, 6) + 0.5) == pytest.approx(np.array([0, 8, 4, 2, 1, 1, 0]) / 16)


def test_a_gap_in_a_lone_column_is_not_passed_over_in_silence(read):
    for gap in ("", '""', "#DIV/0!"):
        with pytest.warns(ag.AccuracyWarning, match="line 2 holds no weight"):
            read(f"n\n{gap}\n4\n2\n1", kind="bins")


def test_bins_in_the_plane_are_rings(read):
    kernel = read("0,4,80 / 4,10,15 / 20,40,5", kind="bins", dim=2)
    assert kernel.rate == pytest.approx(100)
    assert kernel([[3, -4], [0, 15]]) == pytest.approx([15 / (84 * np.pi), 0])
    assert kernel.variance == pytest.approx([(80 * 16 + 15 * 116 + 5 * 2000) / 400] * 2)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("0,4,8 / 3,9,1", {"kind": "bins"}, "line 2: the bin overlaps that of line 1"),
        ("0,4,8 / 9,9,1", {"kind": "bins"}, "line 2: the bin from 9 to 9 is empty"),
        ("0,4,8 / 4,Inf,1 / 5,6,1", {"kind": "bins"}, "line 2: the upper edge is infinite"),
        ("5,8 / 15,1 / 25,1", {"kind": "bins"}, "leaves the edges of the bins open"),
        ("n / about 8 / 4 / 2", {"kind": "bins"}, "line 2: the weight 'about 8'"),
        ("0,4,8", {"kind": "bins", "columns": (1, 2)}, "for bins, `columns`"),
        ("-1,8 / 1,1", {"kind": "distances"}, "line 1: the distance -1 is negative"),
        ("0,8 / 1,1", {"dim": 2}, 'kind="distances"'),
        ("0,8 / 1,1", {"kind": "radial"}, "`kind` must be"),
        ("0,8 / 1,1", {"rate": -1}, "`rate`"),
    ],
)
def test_bad_bins_and_options(read, content, options, message):
    with pytest.raises(ag.InputError, match=message):
        read(content, **options)


def test_the_command_line_takes_the_same_options(tmp_path, capsys):
    (tmp_path / "bins.csv").write_text("a,b,c,n\n0,2,7,1\n2,4,7,3\n")
    command = ["kernel", str(tmp_path / "bins.csv"), "--out", str(tmp_path)]
    assert main([*command, "--kind", "bins", "--rate", "2", "--columns", "a", "b", "n"]) == 0
    assert "λ = 2 mean 2.5 " in " ".join(capsys.readouterr().out.replace(":", "").split())
    assert main([*command, "--columns", "1", "4", "--kind", "distances", "--dim", "2"]) == 0
    assert "[-2, 2] × [-2, 2]" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("kernel", "status", "shown"),
    [
        ("ag.kernels.cgmy(1, 5, 5, 1)", 0, "0.4 per unit time"),
        ("ag.PerComponent(None, ag.kernels.laplace(1, 3))", 0, "rate of component 1"),
        ("None", 2, "no kernel to draw"),
    ],
)
def test_the_command_line_describes_any_problems_kernel(tmp_path, capsys, kernel, status, shown):
    (tmp_path / "p.py").write_text(
        "import adaptgrid as ag, numpy as np\n"
        f"problem = ag.Problem({kernel}, lambda x: np.c_[x, x], (0, 1), 1.0, diffusion=1.0)"
    )
    assert main(["kernel", str(tmp_path / "p.py"), "--out", str(tmp_path)]) == status
    assert shown in "".join(capsys.readouterr())


def test_the_dispersal_example_matches_a_hankel_transform(tmp_path):
    np.savetxt(tmp_path / "traps.csv", np.column_stack([DISTANCES, CATCHES]))
    problem, r = dispersal(tmp_path / "traps.csv"), np.linspace(0, 50, 11)
    assert dispersal().kernel.symbol([0.1, 0.2]) == pytest.approx(problem.kernel.symbol([0.1, 0.2]))
    solution = ag.solve(problem, grid=ag.Uniform(65, order=5), scheme=ag.Theta(1))
    assert solution(np.outer(r, [1, 0])) == pytest.approx(theory(3.0, r), abs=3e-5)
