import itertools
import tracemalloc

import numpy as np
import pytest
from problems import error, fit, gaussian, iterates, largest, normal, planted, spikes

import csrec

pytestmark = pytest.mark.filterwarnings("ignore::csrec.ConvergenceWarning")


def plain(A, y, k, variant="standard", estimate=None):
    """Algorithm 2.1, and variations 1 and 3 of Appendix A.2."""
    x = np.zeros(A.shape[1], y.dtype)
    while True:
        proxy = A.conj().T @ (y - A @ x)
        found = largest(proxy, 2 * k)
        merged = np.union1d(found, np.flatnonzero(x))
        if variant == "standard":
            b = estimate(merged, x) if estimate else fit(A, y, merged)
        elif variant == "residual":
            b = x + fit(A, y - A @ x, found)
        else:
            b = x.copy()
            b[found] += proxy[found]
            b = fit(A, y, largest(b, k))
        x = b * np.isin(np.arange(len(b)), largest(b, k))
        yield x


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("variant", ["standard", "residual", "prune_first"])
@pytest.mark.parametrize("lstsq", ["auto", "direct", "cg", "richardson"])
def test_iterates_are_those_of_the_paper(rng, dtype, variant, lstsq):
    A, _, y = planted(120, 400, 16, dtype)
    y += 0.02 * normal(rng, 120, dtype)
    seen = iterates(csrec.cosamp, A, y, 16, refit="never", variant=variant, lstsq=lstsq)
    assert len(seen) >= 3
    for ours, theirs in zip(seen, plain(A, y, 16, variant), strict=False):
        np.testing.assert_allclose(ours, theirs, atol=1e-8)


def test_richardson_takes_unit_steps_from_the_last_iterate():
    A, _, y = planted(400, 600, 5)

    def three_steps(merged, x):
        for _ in range(3):
            x = x + np.isin(np.arange(600), merged) * (A.T @ (y - A @ x))
        return x

    seen = iterates(csrec.cosamp, A, y, 5, refit="never", lstsq="richardson", lstsq_iter=3)
    for ours, theirs in zip(seen[:3], plain(A, y, 5, estimate=three_steps), strict=False):
        np.testing.assert_allclose(ours, theirs, atol=1e-10)


@pytest.mark.parametrize("variant", ["standard", "residual", "prune_first"])
@pytest.mark.parametrize("refit", ["always", "final", "never"])
@pytest.mark.parametrize(("lstsq", "steps"), [("auto", None), ("cg", 3), ("richardson", 3)])
def test_every_combination_recovers(rng, variant, refit, lstsq, steps):
    A, x = csrec.PartialFourier(1024, rng.choice(1024, 256, replace=False)), spikes(rng, 1024, 12)
    options = {"variant": variant, "refit": refit, "lstsq": lstsq, "lstsq_iter": steps}
    result = csrec.cosamp(A, A @ x, 12, **options)
    assert result.status == "fit"
    assert error(result.x, x) < 1e-8


def test_refit_final_is_least_squares_on_the_support_that_never_finds(rng):
    A, _, y = planted(80, 200, 8)
    y += 0.05 * normal(rng, 80)
    never, final = (csrec.cosamp(A, y, 8, refit=when) for when in ("never", "final"))
    np.testing.assert_allclose(final.x, fit(A, y, never.support), atol=1e-10)
    assert final.residual_norm < never.residual_norm


@pytest.mark.parametrize("refit", ["always", "never"])
@pytest.mark.parametrize(("decay", "noise"), [(None, 1e-4), (3.0, 0), (4.0, 1e-5)])
def test_theorem_2_1(rng, refit, decay, noise):
    A, k = gaussian(rng, 600, 1000), 20
    x = spikes(rng, 1000, k) if decay is None else rng.permutation(np.arange(1.0, 1001) ** -decay)
    e, tail = noise * normal(rng, 600), np.delete(x, largest(x, k))
    unrecoverable = np.linalg.norm(tail) + np.abs(tail).sum() / k**0.5 + np.linalg.norm(e)
    errors = [np.linalg.norm(x)]
    errors += [np.linalg.norm(x - a) for a in iterates(csrec.cosamp, A, A @ x + e, k, refit=refit)]
    assert 20 * unrecoverable < 0.1 * errors[0]  # the bound says something
    for before, after in itertools.pairwise(errors):
        assert after <= 0.5 * before + 10 * unrecoverable
    assert errors[-1] <= 20 * unrecoverable


def test_the_proxy_rule_halts_in_the_units_of_the_caller(rng):
    A = gaussian(rng, 120, 400) * rng.uniform(500, 1000, 400)
    y = A @ (spikes(rng, 400, 20) * 0.6 ** rng.integers(20, size=400))
    bar = 0.02 * np.abs(A.T @ y).max()
    result = csrec.cosamp(A, y, 20, proxy_tol=bar)
    assert np.abs(A.T @ (y - A @ result.x)).max() <= bar
    assert result.status == "stationary"
    assert result.n_iter < csrec.cosamp(A, y, 20).n_iter


def test_copies_of_a_column_in_a_large_problem(dtype):
    A, x, y = planted(800, 1500, 60, dtype)
    A = np.column_stack([A, -A[:, np.flatnonzero(x)[:5]], A[:, np.flatnonzero(x)[:2]]])
    result = csrec.cosamp(A, y, 60)
    assert result.status == "fit"
    assert len(result.support) == 60


@pytest.mark.parametrize(("n", "m", "k"), [(2**18, 2048, 50), (2**18, 2**17, 10_000)])
def test_nothing_large_is_formed(rng, n, m, k):
    A, x = csrec.PartialFourier(n, rng.choice(n, m, replace=False)), spikes(rng, n, k, complex)
    y = A @ x
    tracemalloc.start()
    result = csrec.cosamp(A, y, k)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert error(result.x, x) < 1e-8
    assert peak < 16 * x.nbytes


@pytest.mark.parametrize("order", ["C", "F"])
def test_a_matrix_is_not_copied(rng, order):
    A = np.asarray(gaussian(rng, 300, 8000), order=order)
    y = A @ spikes(rng, 8000, 10, complex)
    tracemalloc.start()
    assert csrec.cosamp(A, y, 10).status == "fit"
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < A.nbytes / 4


@pytest.mark.parametrize(
    "options",
    [{"variant": "x"}, {"refit": True}, {"lstsq": "qr"}, {"lstsq_iter": 0}, {"proxy_tol": -1}]
    + [{"lstsq_iter": 3, "lstsq": "direct"}],
    ids=str,
)
def test_bad_options(options):
    A, _, y = planted()
    with pytest.raises(ValueError, match=next(iter(options))):
        csrec.cosamp(A, y, 4, **options)
