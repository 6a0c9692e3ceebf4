"""What the pictures show, read back from their artists and pixels."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import references
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image, ImageSequence
from scipy import stats

import adaptgrid as ag
from adaptgrid.grids.mesh import Snapshot
from adaptgrid.numerics.piecewise import Piecewise
from adaptgrid.plotting.snapshot import plot_snapshot


@pytest.fixture
def ax():
    return Figure().subplots()


def drawn(ax, gid):
    return [line.get_xydata() for line in ax.lines if line.get_gid() == gid]


def insets(ax):
    return [child for child in ax.get_children() if isinstance(child, Axes)]


def pixels(ax):
    """Return the two coordinates and the value of every pixel."""
    (image,) = ax.images
    left, right, bottom, top = image.get_extent()
    centres = (np.arange(len(image.get_array())) + 0.5) / len(image.get_array())
    x, y = np.meshgrid(left + (right - left) * centres, bottom + (top - bottom) * centres)
    return x, y, np.asarray(image.get_array())


def solved(problem, times=(0.0, 0.25)):
    return ag.solve(problem, grid=ag.Adaptive(1e-2), scheme=ag.Theta(2), save_at=times)


def test_a_curve_has_its_nodes_and_their_levels(ax):
    grid = ag.SparseGrid.fit(lambda x: x**2, (0, 4), 1e9, 2, min_level=2)
    assert grid.plot(ax) is ax
    (curve,), (nodes,), (strip,) = drawn(ax, "curve"), drawn(ax, "nodes"), insets(ax)
    assert curve[:, 1] == pytest.approx(curve[:, 0] ** 2)
    assert nodes.tolist() == [[x, x**2] for x in range(5)]
    assert strip.lines[0].get_ydata().tolist() == [1, 2, 0, 2, 1]
    assert ax.transData.transform((0, 0))[1] > strip.bbox.y1
    assert ax.get_legend() is None


def test_no_line_crosses_a_located_jump(ax):
    step = Piecewise(np.array([0.0, 0.3, 1.0]), np.array([[[1.0]], [[0.0]]]))
    ends = np.array([[0.0], [1.0]])
    snapshot = Snapshot(step, ends, step(ends), np.zeros(2, int), np.array([0.3]))
    (curve,) = drawn(plot_snapshot(snapshot, ends.T, ax), "curve")
    assert np.nanmax(np.abs(np.diff(curve[:, 1]))) == 0
    (gap,) = np.flatnonzero(np.isnan(curve[:, 1]))
    assert curve[[gap - 1, gap + 1]] == pytest.approx(np.array([[0.3, 1], [0.3, 0]]))


def test_a_system_has_a_legend_and_a_second_plot_goes_on_with_new_colours(ax):
    grid = ag.SparseGrid.fit(lambda x: np.column_stack([x, -x]), (0, 1), 1e-3)
    grid.plot(ax)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["u₁", "u₂"]
    grid.plot(ax)
    assert len({line.get_color() for line in ax.lines}) == 4
    assert len(insets(ax)) == 1


def test_a_large_grid_draws_only_the_markers_that_can_be_told_apart(ax):
    ag.SparseGrid.fit(np.sin, (0, 9), 1.0, min_level=17).plot(ax)
    (nodes,) = drawn(ax, "nodes")
    assert len(nodes) < 10_000
    assert np.diff(np.sort(nodes[:, 0])).max() < 9 / 400


def test_a_field_is_the_right_way_up_with_its_nodes(ax):
    grid = ag.SparseGrid.fit(lambda x: x[:, 0] + 10 * x[:, 1], [(0, 1), (2, 4)], 1e-3)
    x, y, values = pixels(grid.plot(ax))
    assert values == pytest.approx(x + 10 * y)
    assert ax.images[0].origin == "lower"
    assert np.array_equal(drawn(ax, "nodes")[0], grid.points)


def test_a_fine_full_grid_does_not_veil_its_field(ax):
    solution = ag.solve(references.bump(dim=2), grid=ag.Uniform(129), scheme=ag.Theta(1))
    assert not drawn(solution.plot(ax), "nodes")
    assert "16,641 nodes" in ax.get_title()


@pytest.mark.parametrize("dim", [3, 4, 5])
def test_slices_show_every_axis_and_say_where_they_lie(ax, dim):
    slopes = 3.0 ** np.arange(dim)
    ag.SparseGrid.fit(lambda x: (x - 1) @ slopes, [(0, 2)] * dim, 1e-3).plot(ax)
    shown = set()
    for panel in insets(ax):
        across, up = ("₁₂₃₄₅".index(name[1]) for name in (panel.get_xlabel(), panel.get_ylabel()))
        x, y, values = pixels(panel)
        assert values == pytest.approx(slopes[across] * (x - 1) + slopes[up] * (y - 1), abs=1e-9)
        assert panel.get_title().endswith("= 1")
        shown |= {across, up}
    assert shown == set(range(dim))


def test_slices_go_through_a_peak_that_the_central_ones_would_miss(ax):
    grid = ag.SparseGrid.fit(lambda x: np.exp(-99 * ((x - 0.2) ** 2).sum(1)), [(0, 1)] * 3, 1e-2)
    assert min(pixels(panel)[2].max() for panel in insets(grid.plot(ax))) > 0.9


def test_each_component_of_a_field_has_its_own_panel_and_scale(ax):
    ag.SparseGrid.fit(lambda x: x * [1, 1000], [(0, 1)] * 2, 1e-3).plot(ax)
    assert [panel.images[0].get_clim() for panel in insets(ax)] == [(0, 1), (0, 1000)]


def test_a_fat_tail_is_cut_and_said_to_be(ax):
    ag.Kernel.from_distribution(stats.cauchy(), 2.0).plot(ax)
    (curve,) = drawn(ax, "curve")
    assert curve[:, 1] == pytest.approx(2 * stats.cauchy.pdf(curve[:, 0]))
    assert 5 < curve[-1, 0] < 30
    assert f"{200 * stats.cauchy.sf(curve[-1, 0]):.2g} %" in ax.get_title()


@pytest.mark.parametrize("exponent", [-0.5, -0.95])
def test_a_singularity_does_not_flatten_the_rest(ax, exponent):
    kernel = ag.kernels.power(exponent, 1.0, 1.0)
    kernel.plot(ax)
    assert 1 < ax.get_xlim()[1] < 1.3
    assert ax.get_ylim()[1] < 100 * kernel(1.0)
    assert "unbounded" in ax.texts[0].get_text()


def test_a_narrow_peak_of_a_kernel_is_drawn_to_its_height(ax):
    kernel = ag.kernels.uniform(0, 1, 1) + ag.kernels.gaussian(1e-5, 0.1, mean=0.3)
    assert drawn(kernel.plot(ax), "curve")[0][:, 1].max() > 0.97 * kernel(0.3)


def test_a_kernel_in_two_dimensions_shows_all_its_mass(ax):
    x, y, values = pixels(ag.kernels.gaussian([0.1, 0.2], 3.0, [1.0, -5.0]).plot(ax))
    assert values.sum() * (x[0, 1] - x[0, 0]) * (y[1, 0] - y[0, 0]) == pytest.approx(3, rel=1e-3)
    assert ax.images[0].get_clim() == (0, values.max())


def test_a_singular_kernel_in_more_dimensions_stays_visible(ax):
    ag.Kernel.product([ag.kernels.power(-0.5, 1.0, 1.0)] * 3, 1.0).plot(ax)
    for panel in insets(ax):
        values = pixels(panel)[2]
        assert np.isfinite(values).all()
        assert np.median(values) > panel.images[0].get_clim()[1] / 20


def test_a_solution_is_drawn_at_its_last_time(ax):
    solution = solved(references.step())
    (curve,) = drawn(solution.plot(ax), "curve")
    assert curve[:, 1] == pytest.approx(solution(curve[:, 0]))
    assert ax.get_title().startswith("t = 0.5 on ")


@pytest.mark.parametrize("dim", [1, 2])
def test_a_gif_has_a_frame_per_time_and_axes_that_stand_still(tmp_path, dim):
    problem = replace(references.bump(0.2, dim=dim), forcing=lambda t, x, u: 3 * u)
    with Image.open(solved(problem).animate(tmp_path / "run.gif", fps=4)) as gif:
        assert gif.info["duration"] == 250
        frames = [np.asarray(f.convert("L"), dtype=int) for f in ImageSequence.Iterator(gif)]
    assert len(frames) == 3
    changed = np.abs(frames[0] - frames[-1]) > 60
    assert changed[60:400, 100:500].any()
    assert not changed[50:, :75].any()
    assert not changed[50:, 575:].any()
    assert [path.name for path in tmp_path.iterdir()] == ["run.gif"]


def test_bad_requests_are_refused_and_write_nothing(tmp_path):
    solution, path = solved(references.step()), tmp_path / "run.gif"
    for message, call in {
        "`fps`": lambda: solution.animate(path, fps=0),
        r"\.gif": lambda: solution.animate(tmp_path / "run.mp4"),
        "does not exist": lambda: solution.animate(tmp_path / "no" / "run.gif"),
        "save_at": lambda: solved(references.step(), None).animate(path),
        "`ax`": lambda: solution.plot(Figure().subplots(2)),
    }.items():
        with pytest.raises(ag.InputError, match=message):
            call()
    assert not list(tmp_path.iterdir())


def test_pyplot_is_imported_only_to_make_a_figure():
    script = """
import io, sys, matplotlib, adaptgrid as ag
from matplotlib.figure import Figure
matplotlib.use("agg")
grid = ag.SparseGrid.fit(abs, (-1, 1), 1e-3)
grid.plot(Figure().subplots()).figure.savefig(io.BytesIO())
assert "matplotlib.pyplot" not in sys.modules
assert grid.plot() is sys.modules["matplotlib.pyplot"].gca()
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_density_has_no_negative_tick_beside_the_strip_of_levels(ax):
    ag.SparseGrid.fit(lambda x: x**2, (0, 1), 1e-3).plot(ax)
    assert min(ax.get_yticks()) == 0


def test_a_picture_without_the_mesh(ax, tmp_path):
    solution = solved(references.step())
    solution.plot(ax, mesh=False)
    assert (len(drawn(ax, "curve")), drawn(ax, "nodes"), insets(ax)) == (1, [], [])
    assert "nodes" not in ax.get_title()
    with Image.open(solution.animate(tmp_path / "run.gif", mesh=False)) as gif:
        assert gif.n_frames == len(solution.times)
    field = Figure().subplots()
    solved(ag.Problem(None, lambda x: x[:, 0], [(0, 1)] * 2, 1, diffusion=1)).plot(
        field, mesh=False
    )
    assert (len(field.images), list(field.lines)) == (1, [])


@pytest.mark.parametrize("options", [{"dense_output": True}, {"save_at": [0, 0.1, 0.5]}])
def test_a_history_shows_u_over_x_and_t(ax, options):
    problem = ag.Problem(None, np.sin, (0, 3), 1, diffusion=1)
    ag.solve(problem, tol=1e-5, **options).plot_history(ax)
    (colours,) = ax.collections
    corners = colours.get_coordinates()
    x = (corners[0, :-1, 0] + corners[0, 1:, 0]) / 2
    t = [*options["save_at"], 1] if "save_at" in options else np.linspace(0, 1, len(corners) - 1)
    assert (corners[:-1, 0, 1] <= t).all()
    assert (corners[1:, 0, 1] >= t).all()
    expected = np.outer(np.exp(-np.array(t)), np.sin(x))
    assert np.abs(colours.get_array() - expected).max() < 1e-4
    with pytest.raises(ag.InputError, match="dense_output"):
        ag.solve(problem, tol=1e-3).plot_history(ax)
