import numpy as np
import pytest
import scipy.optimize
from problems import fit, gaussian, normal, planted, spikes
from scipy.sparse.linalg import aslinearoperator
from sklearn.linear_model import orthogonal_mp

import csrec
from csrec.solvers._base.problem import Problem
from csrec.solvers._greedy import omp_forms

pytestmark = pytest.mark.usefixtures("build")


def plain(A, y, k):
    x, support = np.zeros(A.shape[1]), []
    for _ in range(k):
        support.append(np.abs(A.conj().T @ (y - A @ x)).argmax())
        x = fit(A, y, support)
    return x


def form(A, Y, k):
    return omp_forms.choose(Problem.checked(A, Y), k, False).form.__name__


@pytest.mark.parametrize(
    ("m", "n", "k", "count", "name"),
    [(30, 70, 6, 50, None), (60, 150, 20, 400, None), (200, 6000, 30, 2, "GramSchmidt")]
    + [(150, 3900, 70, 2, "GramSchmidt"), (30, 9000, 5, 10, "Pursuit")],
)
@pytest.mark.parametrize("noise", [1, 1e-2, 1e-7])
def test_every_form_equals_scikit_learn(rng, m, n, k, count, name, noise):
    A = gaussian(rng, m, n)
    Y = A @ spikes(rng, n, k // 2, count=count) + noise * normal(rng, (m, count))
    assert name in (None, form(A, Y, k))  # None is for the whole solve
    result = csrec.omp(A, Y, k)
    expected = orthogonal_mp(A, Y, n_nonzero_coefs=k)
    np.testing.assert_array_equal(result.x != 0, expected != 0)
    np.testing.assert_allclose(result.x, expected, atol=1e-10)
    assert (result.n_iter == k).all()
    assert (result.status == "stationary").all()


@pytest.mark.parametrize(("m", "n", "k"), [(50, 120, 16), (150, 7000, 20)])
def test_complex_matrices(rng, m, n, k):
    A, Y = gaussian(rng, m, n, complex), normal(rng, (m, 3), complex)
    for M in A, A.real / np.linalg.norm(A.real, axis=0):
        expected = np.transpose([plain(M, y, k) for y in Y.T])
        np.testing.assert_allclose(csrec.omp(M, Y, k).x, expected, atol=1e-10)


@pytest.mark.parametrize("kind", [float, complex])
def test_choosing_in_single_precision_changes_no_atom_or_value(rng, kind):
    A, Y = gaussian(rng, 40, 150, kind), normal(rng, (40, 900), complex)
    Y[:, :20] = A[:, :20] + (1 + 1e-9) * A[:, 20:40]  # near ties, and early exact fits
    result = csrec.omp(A, Y, 12)
    expected = np.transpose([plain(A, Y[:, j], result.n_iter[j]) for j in range(60)])
    assert (result.n_iter[20:] == 12).all()
    np.testing.assert_allclose(result.x[:, :60], expected, atol=1e-11)
    np.testing.assert_allclose(
        result.residual_norm, np.linalg.norm(Y - A @ result.x, axis=0), atol=1e-12
    )


@pytest.mark.parametrize("real", [False, True])
def test_the_shortlist_changes_no_choice(rng, real):
    rows = rng.choice(2048, 500, replace=False)
    A, M = csrec.PartialFourier(2048, rows, real=real), np.fft.fft(np.eye(2048))[rows]
    Y = M @ spikes(rng, 2048, 70, float if real else complex, 2) + 5 * normal(
        rng, (500, 2), complex
    )
    assert form(A, Y, 90) == "Shortlisted"
    result = csrec.omp(A, Y, 90)
    if real:
        M, Y = np.vstack([M.real, M.imag]), np.vstack([Y.real, Y.imag])
    np.testing.assert_allclose(result.x, np.transpose([plain(M, y, 90) for y in Y.T]), atol=1e-10)


def test_atol_decides_the_number_of_atoms(rng):
    y = [1, 0.3, 0.05]
    assert csrec.omp(np.eye(3), y, 3, atol=0.1).support.tolist() == [0, 1]
    assert csrec.omp(np.eye(3), y, 3, atol=2).support.tolist() == []
    A, Y = gaussian(rng, 100, 200), normal(rng, (100, 30))
    expected = orthogonal_mp(A, Y, tol=9)  # its tolerance is squared
    np.testing.assert_allclose(csrec.omp(A, Y, atol=3).x, expected, atol=1e-10)
    np.testing.assert_allclose(csrec.omp(A, Y, atol=3, callback=id).x, expected, atol=1e-10)
    with pytest.raises(TypeError, match="needs k"):
        csrec.omp(A, Y)


def test_a_matrix_of_low_rank_stops_at_its_rank(rng):
    A, y = normal(rng, (30, 3)) @ normal(rng, (3, 50)), normal(rng, 30)
    for M in A, aslinearoperator(A):
        result = csrec.omp(M, y, 10)
        assert (len(result.support), result.status) == (3, "stationary")
        np.testing.assert_allclose(A @ result.x, A @ np.linalg.lstsq(A, y)[0], atol=1e-9)


def test_an_ill_conditioned_support_still_fits(rng):
    A, x, _ = planted(40, 6, 6)
    A = A * 1e-4 + A[:, :1]
    result = csrec.omp(A, np.tile(A @ x, (20, 1)).T, 6)
    assert (result.status == "fit").all()
    np.testing.assert_allclose(result[0].x, x, atol=1e-8)


def test_nonneg_with_room_for_every_atom_is_nnls(rng):
    A, y = gaussian(rng, 30, 20) + 0.2, normal(rng, 30) + 1
    expected = scipy.optimize.nnls(A, y)[0]
    np.testing.assert_allclose(csrec.omp(A, y, 20, nonneg=True).x, expected, atol=1e-10)
