import functools
import itertools

import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse
import scipy.stats
from problems import gaussian, normal, planted, spikes
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import csrec
from csrec import diagnostics, plot


def plain_coherence(M):
    M = M / np.linalg.norm(M, axis=0)
    return np.abs(M.conj().T @ M - np.eye(M.shape[1])).max()


def test_coherence(rng):
    A = normal(rng, (20, 1600), complex) * rng.uniform(0.1, 10, 1600)
    for form in A, A * 1e-250, scipy.sparse.csr_array(A), aslinearoperator(A):
        assert diagnostics.coherence(form) == pytest.approx(plain_coherence(A))
    rows = rng.integers(64, size=20)
    for F in (
        csrec.PartialFourier((8, 8), rows),
        csrec.PartialHadamard(64, rows),
        csrec.PartialDCT(64, rows),
    ):
        assert diagnostics.coherence(F) == pytest.approx(plain_coherence(F @ np.eye(64)))
    assert diagnostics.coherence(csrec.PartialFourier(2**20, [0, 2])) == pytest.approx(1)


def test_a_difference_set_meets_the_welch_bound():
    mu = diagnostics.coherence(csrec.PartialFourier(7, [1, 2, 4]))
    assert mu == pytest.approx(diagnostics.welch_bound(3, 7))


def test_spark(rng):
    A = normal(rng, (6, 12))
    assert diagnostics.spark(A) == (7, 7)
    assert diagnostics.spark(A.T) == (7, 7)
    assert diagnostics.spark(np.c_[A, A[:, :3] @ [1, 2, 3]]) == (4, 4)
    assert diagnostics.spark(np.c_[A, -A[:, 0]]) == (2, 2)
    assert diagnostics.spark(np.c_[A, np.zeros(6)]) == (1, 1)
    assert diagnostics.spark(np.c_[np.eye(4), scipy.linalg.hadamard(4)]) == (4, 4)  # 2 sqrt(n)
    wide = gaussian(rng, 100, 400)
    bounds = diagnostics.spark(wide, exact=False)
    assert (bounds.exact, bounds) == (False, (np.ceil(1 + 1 / plain_coherence(wide)), 101))
    with pytest.raises(ValueError, match="too many subsets"):
        diagnostics.spark(wide, exact=True)


@pytest.mark.parametrize("k", [1, 2, 3])
def test_restricted_isometry(rng, k):
    A = gaussian(rng, 12, 18, complex) * rng.uniform(0.9, 1.1, 18)
    singular = (
        np.linalg.svd(A[:, s], compute_uv=False) for s in itertools.combinations(range(18), k)
    )
    delta = max(np.abs(values**2 - 1).max() for values in singular)
    found, bounds = (diagnostics.restricted_isometry(A, k, exact=e, rng=0) for e in (None, False))
    assert found.exact
    assert found.upper == pytest.approx(delta)
    assert 0.7 * delta < bounds.lower <= delta + 1e-12
    assert bounds.upper >= delta - 1e-12
    with pytest.raises(ValueError, match="too many subsets"):
        diagnostics.restricted_isometry(gaussian(rng, 50, 500), 10, exact=True)


def test_the_adjoint_test_catches_a_missing_conjugate(rng):
    A = normal(rng, (20, 30), complex)
    assert diagnostics.adjoint_test(csrec.PartialFourier(30, [1, 5], real=True), rng=0) < 1e-13
    assert diagnostics.adjoint_test(aslinearoperator(A), rng=0) < 1e-13
    assert (
        diagnostics.adjoint_test(LinearOperator(A.shape, A.dot, A.T.dot, dtype=complex), rng=0)
        > 0.3
    )


@pytest.mark.parametrize("kind", ["real", "complex", "nonneg"])
def test_donoho_tanner_against_the_statistical_dimension(kind):
    d, size = {
        "real": (1, scipy.stats.chi(1)),
        "complex": (2, scipy.stats.chi(2)),
        "nonneg": (1, scipy.stats.norm()),
    }[kind]

    def dimension(t):
        return (0.1 * (d + t * t) + 0.9 * size.expect(lambda g: (g - t) ** 2, lb=t)) / d

    delta = scipy.optimize.minimize_scalar(dimension, bounds=(0, 4)).fun
    assert diagnostics.donoho_tanner(delta, kind=kind) == pytest.approx(0.1 / delta, 1e-6)
    assert diagnostics.donoho_tanner([1], kind=kind).tolist() == [1]
    with pytest.raises(ValueError, match="delta"):
        diagnostics.donoho_tanner(0, kind=kind)


def test_measurements_needed_predicts_basis_pursuit(rng):
    for probability, least, most in (0.95, 0.88, 1), (0.5, 0.3, 0.75):
        m = diagnostics.measurements_needed(120, 10, probability=probability)
        rates = diagnostics.phase_transition(
            csrec.basis_pursuit, m, deltas=m / 120, rhos=10 / m, trials=60, rng=0
        )
        assert least <= rates.success.item() <= most


def test_phase_transition_with_any_solver_and_workers(capsys):
    def mine(A, y, k):
        assert y.ndim == 1
        return csrec.omp(A, y, k).x

    grid = {"deltas": [0.2, 0.6], "rhos": [0.05, 0.3, 0.9], "trials": 12, "rng": 0}
    own = diagnostics.phase_transition(csrec.omp, 40, **grid, workers=2, progress=True)
    assert "6/6" in capsys.readouterr().err
    np.testing.assert_array_equal(
        own.success, diagnostics.phase_transition(mine, 40, **grid, workers=1).success
    )
    assert own.success[[0, 2]].tolist() == [[1, 1], [0, 0]]


def test_plots_draw_their_data_on_the_given_axes(rng):
    A, x, y = planted()
    history, (figure, axes) = [], plt.subplots(1, 3)
    result = csrec.omp(A, y, 3, callback=history.append)
    assert plot.recovery(result, x, ax=axes[0]) is axes[0]
    assert [line.get_ydata().tolist() for line in axes[0].lines] == [
        x[x != 0].tolist(),
        result.values.tolist(),
    ]
    line = plot.convergence(history, label="omp", ax=axes[1]).lines[0]
    assert line.get_ydata().tolist() == [each.residual_norm for each in history]
    rates = diagnostics.PhaseTransition(
        np.array([0.2, 0.4]), np.array([0.1, 0.2, 0.3]), rng.random((3, 2))
    )
    mesh = plot.phase_diagram(rates, ax=axes[2]).collections[0]
    np.testing.assert_array_equal(mesh.get_array(), rates.success)
    with pytest.raises(ValueError, match="one signal"):
        plot.recovery(spikes(rng, 9, 2, count=2))
    plt.close(figure)


def test_a_joint_solver_is_given_one_signal_at_a_time():
    for solver in csrec.rank_aware_omp, functools.partial(csrec.htp, joint=True):
        assert diagnostics.phase_transition(solver, deltas=0.5, rhos=0.05, rng=0).success == 1
