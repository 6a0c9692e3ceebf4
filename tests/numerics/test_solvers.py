import numpy as np
import pytest
from scipy import sparse

from adaptgrid.numerics.linalg.solvers import SparseLU, gmres


def test_gmres_solves_a_complex_system_in_the_shape_of_its_side():
    random = np.random.default_rng(0)
    matrix = (9 + 2j) * np.eye(20) + random.normal(size=(20, 20))
    side = random.normal(size=(20, 2)) + 0j
    result = gmres(lambda v: matrix @ v, side, rtol=1e-10, vectors=30, cycles=2)
    assert result.converged
    assert np.abs(result.within(1e-10) - np.linalg.solve(matrix, side)).max() < 1e-9


def test_a_stagnated_iterate_does_not_pass_for_a_small_solution():
    # For a cyclic shift, GMRES makes no progress until its subspace is the whole space.
    result = gmres(lambda v: np.roll(v, 1), np.eye(20)[0], rtol=1e-3, vectors=5, cycles=3)
    assert not result.converged
    assert not result.iterate.any()
    assert np.isnan(result.within(0.5)).all()


def test_an_unconverged_iterate_is_judged_by_its_residual():
    rates = np.linspace(1, 4, 50)
    result = gmres(lambda v: rates * v, np.ones(50), rtol=1e-8, vectors=12, cycles=1)
    assert not result.converged
    assert np.abs(result.within(1e-4) - 1 / rates).max() < 1e-4
    assert np.isnan(result.within(1e-8)).all()


@pytest.mark.parametrize("last_row", [[2.0, 4.0], [0.0, 0.0], [np.nan, 1.0]])
def test_a_singular_matrix_gives_nan_and_no_exception(last_row):
    factors = SparseLU(sparse.csr_array([[1.0, 2.0], last_row]))
    assert np.isnan(factors.solve(np.ones(2))).all()


def test_sparse_factors_solve():
    factors = SparseLU(sparse.csr_array([[1.0, 2.0], [3.0, 4.0]]))
    assert not factors.singular
    assert factors.solve(np.array([5.0, 11.0])) == pytest.approx([1, 2])
