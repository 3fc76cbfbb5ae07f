import numpy as np
import pytest
from problems import assert_close, gaussian, normal, spikes

import csrec
from csrec._runtime import costs
from csrec.operators._matrix import column_store
from csrec.operators._matrix.survey import RoundedCopy, Survey

pytestmark = pytest.mark.usefixtures("build")


@pytest.fixture
def screening(monkeypatch):
    """Every matrix gets a screen, and the store of columns overflows."""
    monkeypatch.setattr(costs, "CACHED_ENTRIES", 0)
    monkeypatch.setattr(costs, "SCREEN_SHORTEST_LINE", 0)
    monkeypatch.setattr(column_store, "_MAX_BYTES", 1 << 16)
    return monkeypatch


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("m", [3, 71, 2100])
def test_norms_and_copies(rng, dtype, order, m):
    A = np.asarray(normal(rng, (m, 9), dtype), order=order)
    assert_close(Survey(A).norms, np.linalg.norm(A, axis=0), dtype)
    assert Survey(A).distinct
    A[:, 7] = -2 * A[:, 1]
    assert not Survey(A).distinct
    assert Survey(A).copies == {7: (1, pytest.approx(-1))}


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("shape", [(64, 96), (75, 201), (1100, 45), (8223, 38), (9, 1301)])
@pytest.mark.parametrize("kind", ["normal", "nearly constant", "uneven", "graded"])
def test_rough_products_are_within_their_bound(rng, screening, dtype, order, shape, kind):
    A = normal(rng, shape, dtype)
    if kind == "nearly constant":  # without dither, every entry would round the same way
        A = 1.004 + A / 1e4
        A[0], A[:, 0] = 1.3, 1.3
    if kind == "uneven":
        A[:, 5], A[:, 6], A[3] = 0, A[:, 6] / 1e3, 0
    if kind == "graded":
        A *= np.geomspace(0.01, 100, shape[1])
    survey = Survey(np.asarray(A, order=order))
    for r in (
        np.abs(normal(rng, (2, shape[0]), dtype)).astype(dtype),
        normal(rng, (2, shape[0]), np.promote_types(dtype, "F")),
    ):
        rough, error = survey.screen.correlate(r)
        exact = r @ A.conj() / np.where(survey.norms > 0, survey.norms, 1)
        exact[:, survey.screen.loose] = 0
        assert (np.abs(rough - exact) <= error[:, None]).all()
        assert (error < 0.4 * np.linalg.norm(r, axis=1) / shape[0] ** 0.5).all()


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("kind", [float, complex])
@pytest.mark.parametrize(
    "solve",
    [
        lambda A, y: csrec.omp(A, y, 12),
        lambda A, y: csrec.omp(A, y.real, 6, nonneg=True),
        lambda A, y: csrec.cosamp(A, y, 6, refit="never", max_iter=50),
        lambda A, y: csrec.cosamp(A, y, 6),
        lambda A, y: csrec.htp(A, y, 8, step=1),
        lambda A, y: csrec.romp(A, y, 6),
        lambda A, y: csrec.lasso(A, y, 0.02, rtol=1e-13),
        lambda A, y: csrec.lasso(A, y[:, 0], 0.02, rtol=1e-13),
        lambda A, y: csrec.basis_pursuit(A, y[:, 0], 0.1, rtol=1e-11),
    ],
)
def test_screening_changes_no_answer(rng, screening, order, kind, solve):
    A = gaussian(rng, 80, 700, kind)
    A[:, 9], A[:, 10], A[:, 11] = 0, A[:, 10] / 50, np.eye(80)[3]
    Y = A @ np.abs(spikes(rng, 700, 4, count=2)) + 1e-2 * normal(rng, (80, 2), kind)
    Y += A[:, [10]] * 50 + A[:, [11]]
    A = np.asarray(A, order=order)
    assert Survey(A).screen is not None
    screened = solve(A, Y)
    screening.undo()
    np.testing.assert_allclose(screened.x, solve(A, Y).x, rtol=1e-5, atol=1e-6)


def test_ties_too_many_to_screen(screening):
    assert csrec.omp(np.asfortranarray(np.eye(90)), np.ones(90), 3).support.tolist() == [0, 1, 2]


@pytest.mark.parametrize("order", "CF")
def test_a_screen_that_cannot_tell_atoms_apart_is_given_up(rng, screening, order):
    A, Y = np.asarray(1 + normal(rng, (40, 300)) / 1e3, order=order), normal(rng, (40, 3)) + 1
    calls, correlate = [], RoundedCopy.correlate
    screening.setattr(RoundedCopy, "correlate", lambda *args: calls.append(0) or correlate(*args))
    screened = csrec.omp(A, Y, 10)
    assert len(calls) == 3
    screening.undo()
    np.testing.assert_allclose(screened.x, csrec.omp(A, Y, 10).x, rtol=1e-6)
