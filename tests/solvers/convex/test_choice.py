"""Which algorithm runs, what does not change that, and how `max_iter` is spent."""

import pickle

import numpy as np
import pytest
import scipy.sparse
from problems import error, gaussian, normal, planted, spikes

import csrec
from csrec.solvers._convex.choice import Traits, choose

TINY, LARGE = (40, 100), (300, 2000)


@pytest.mark.parametrize(
    ("traits", "algorithm"),
    [
        (Traits("lasso", TINY), "pivoting"),
        (Traits("ball", TINY, noiseless=True), "pivoting"),
        (Traits("lasso", TINY, max_iter=1000), "pivoting"),
        (Traits("lasso", TINY, max_iter=2), "working sets"),
        (Traits("lasso", TINY, has_callback=True), "working sets"),
        (Traits("lasso", TINY, real=False), "working sets"),
        (Traits("lasso", TINY, dense=False), "working sets"),
        (Traits("lasso", TINY, group_size=1), "working sets"),
        (Traits("lasso", LARGE), "working sets"),
        (Traits("lasso", LARGE, batch=True), "working sets"),
        (Traits("ball", LARGE, group_size=10), "working sets"),
        (Traits("ball", LARGE, noiseless=True), "primal-dual"),
        (Traits("lasso", LARGE, group_size=2000), "fista"),
        (Traits("ball", TINY, stored=False, dense=False), "fista"),
        (Traits("box", TINY), "linear programs"),
        (Traits("box", TINY, real=False), "primal-dual"),
    ],
)
def test_the_table_in_the_manual(traits, algorithm):
    assert choose(traits) == algorithm


@pytest.mark.filterwarnings("ignore::csrec.ConvergenceWarning")
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csc_array])
@pytest.mark.parametrize("solver", [csrec.lasso, csrec.basis_pursuit])
def test_watching_a_solve_changes_nothing(rng, solver, form):
    A = gaussian(rng, *LARGE)
    A, y, seen = form(A), A @ spikes(rng, 2000, 60) + 0.01 * normal(rng, 300), []
    plain = solver(A, y, 0.1)
    for options in {"callback": seen.append}, {"progress": True}, {"x0": np.zeros(2000)}:
        result = solver(A, y, 0.1, **options)
        assert (result.algorithm, result.n_iter) == ("working sets", plain.n_iter)
        assert error(result.x, plain.x) < 1e-9
    assert [each.n_iter for each in seen] == list(range(1, plain.n_iter + 1))
    short = solver(A, y, 0.1, max_iter=2)
    assert (short.algorithm, short.status, short.n_iter) == ("working sets", "max_iter", 2)
    assert short.residual_norm == pytest.approx(seen[1].residual_norm)


def test_a_callback_sees_a_batch_converge():
    (A, _, Y), seen = planted(dtype=complex, count=30), []
    result = csrec.lasso(A, Y, 0.05, callback=lambda each: seen.append(each.gap.max()))
    assert len(seen) == result.n_iter.max() > 1
    assert seen[0] > 1e-4 > 1e-6 > seen[-1]


def test_the_steps_of_pivoting_count_when_it_hands_over(rng):
    """No gap is as small as this, so pivoting settles nothing."""
    A, y = gaussian(rng, *TINY), normal(rng, 40)
    pivots = csrec.lasso(A, y, 0.05).n_iter
    result = csrec.lasso(A, y, 0.05, rtol=1e-30, max_iter=160)
    assert result.algorithm == "working sets"
    assert pivots < result.n_iter <= 160


def test_every_convex_result_names_its_algorithm(rng):
    A, _, Y = planted(count=3)
    y, F = Y[:, 0], csrec.PartialFourier(4096, rng.choice(4096, 400, replace=False))
    samples, identity = F @ spikes(rng, 4096, 5), csrec.Diagonal(np.ones(100))
    for result, algorithm in (
        (csrec.lasso(A, y, 0.1), "pivoting"),
        (csrec.lasso_path(A, y, groups=2)[50], "working sets"),
        (csrec.lasso(F, samples, 10), "fista"),
        (csrec.basis_pursuit(F, samples), "greedy fit"),
        (csrec.dantzig(A, y, 0.1), "linear programs"),
        (csrec.total_variation(A, y, 0.1), "admm"),
        (csrec.total_variation(identity, A[0], 0.1), "dynamic program"),
        (csrec.omp(A, y, 4), None),
    ):
        assert pickle.loads(pickle.dumps(result)).algorithm == result.algorithm == algorithm
    assert csrec.lasso(A, Y, 0.1).algorithm.tolist() == ["pivoting"] * 3
    assert csrec.lasso(A, Y[:, :0], 0.1).algorithm.shape == (0,)
