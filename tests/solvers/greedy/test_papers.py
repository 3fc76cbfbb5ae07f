"""Each greedy solver, iterate for iterate, against a plain statement of its algorithm."""

import itertools

import numpy as np
import pytest
from problems import error, fit, gaussian, iterates, largest, normal, planted, spikes

import csrec

pytestmark = pytest.mark.filterwarnings("ignore::csrec.ConvergenceWarning")
K = 16


def hard(z, k=K):
    return z * np.isin(np.arange(len(z)), largest(z, k))


def ompr(A, y, replace=1, step=1.0):
    x = fit(A, y, largest(A.conj().T @ y, K))
    while True:
        yield x
        z = x + step * A.conj().T @ (y - A @ x)
        x = fit(A, y, largest(z * (x != 0) + hard(z * (x == 0), replace), K))


def two_stage(A, y, replace=K):
    x = fit(A, y, largest(A.conj().T @ y, K))
    while True:
        yield x
        wide = np.union1d(np.flatnonzero(x), largest(A.conj().T @ (y - A @ x), replace))
        x = fit(A, y, largest(fit(A, y, wide), K))


def iht(A, y, step=None):
    x = np.zeros(A.shape[1])
    while True:
        g = A.conj().T @ (y - A @ x)
        inside = g * (x != 0) if x.any() else hard(g)
        mu = step or (np.linalg.norm(inside) / np.linalg.norm(A @ inside)) ** 2
        while True:
            d = hard(x + mu * g) - x
            safe = 0.99 * (np.linalg.norm(d) / np.linalg.norm(A @ d)) ** 2
            if step or not d[inside == 0].any() or mu <= safe:
                break
            mu /= 2 * 0.99
        yield (x := x + d)


def dthresh(A, y, delta):
    x = np.zeros(A.shape[1])
    while True:
        r = y - A @ x
        passed = np.abs(A.conj().T @ r) >= delta * np.linalg.norm(r) / K**0.5
        yield (x := hard(fit(A, y, np.flatnonzero(passed | (x != 0)))))


def stomp(A, y, threshold):
    x = np.zeros(A.shape[1])
    while True:
        r = y - A @ x
        passed = np.abs(A.conj().T @ r) > threshold * np.linalg.norm(r) / len(y) ** 0.5
        x = fit(A, y, np.flatnonzero(passed | (x != 0)))
        yield fit(A, y, np.flatnonzero(hard(x)))


def romp_stage(A, y, x):
    u = np.abs(hard(A.conj().T @ (y - A @ x)))
    runs = [(u <= top) & (u >= top / 2) for top in u[u > 0]]
    return fit(A, y, np.flatnonzero(max(runs, key=lambda run: u[run] @ u[run]) | (x != 0)))


def romp(A, y):
    x = np.zeros(A.shape[1])
    while True:
        x = romp_stage(A, y, x)
        yield fit(A, y, np.flatnonzero(hard(x)))


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(
    ("name", "options", "plain"),
    [
        ("ompr", {"step": 1.0}, ompr),
        ("ompr", {}, ompr),
        ("ompr", {"step": 0.9, "replace": 2}, ompr),
        ("ompr", {"step": 1.0, "replace": 5}, ompr),
        ("htp", {"step": 1.1}, lambda A, y, step: ompr(A, y, K, step)),
        ("two_stage", {"replace": 1}, two_stage),
        ("two_stage", {"replace": 5}, two_stage),
        ("subspace_pursuit", {}, two_stage),
        ("iht", {}, iht),
        ("iht", {"step": 0.5}, iht),
        ("dthresh", {"delta": 0.7}, dthresh),
        ("stomp", {"threshold": 2.2}, stomp),
        ("romp", {}, romp),
    ],
)
def test_iterates(rng, dtype, name, options, plain):
    A = gaussian(rng, 130, 400, dtype)
    y = A @ (spikes(rng, 400, K, dtype) * rng.uniform(0.2, 1, 400)) + 0.01 * normal(rng, 130, dtype)
    expected = list(itertools.islice(plain(A, y, **options), 12))
    # Past the paper's fixed point, the defaults go on to try longer steps.
    moving = [np.linalg.norm(y - A @ x) for x in expected]
    count = 1 + sum(1 for _ in itertools.takewhile(bool, np.diff(moving) < -1e-4 * moving[-1]))
    seen = iterates(getattr(csrec, name), A, y, K, **options)
    assert min(count, len(seen)) >= 2
    for ours, theirs in zip(seen, expected[:count], strict=False):
        np.testing.assert_allclose(ours, theirs, atol=1e-8)


def romp_to_its_end(A, y):
    x = np.zeros(A.shape[1])
    for _ in range(K):
        yield (x := romp_stage(A, y, x))
        if np.count_nonzero(x) >= 2 * K:
            break


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("m", [50, 130])
@pytest.mark.parametrize(
    ("name", "options", "plain"),
    [
        ("iht", {}, iht),
        ("iht", {"step": 0.1}, iht),
        ("two_stage", {"replace": 1}, two_stage),
        ("two_stage", {"replace": 2 * K}, two_stage),
        ("romp", {}, romp_to_its_end),
    ],
)
def test_as_published_every_iterate_and_the_answer_are_the_papers(
    rng, dtype, m, name, options, plain
):
    A = gaussian(rng, m, 400, dtype)
    y = A @ (spikes(rng, 400, K, dtype) * rng.uniform(0.2, 1, 400)) + 0.05 * normal(rng, m, dtype)
    given = {"as_published": True, **options}
    seen, answer = (
        iterates(getattr(csrec, name), A, y, K, **given),
        getattr(csrec, name)(A, y, K, **given),
    )
    expected = list(itertools.islice(plain(A, y, **options), len(seen) + (name == "romp")))
    assert len(seen) == len(expected) > 1
    np.testing.assert_allclose(seen, expected, atol=1e-7)
    best = min(expected, key=lambda x: np.linalg.norm(y - A @ x))
    np.testing.assert_allclose(answer.x, best, atol=1e-6)


def test_the_papers_two_stages_need_room():
    with pytest.raises(ValueError, match="k \\+ replace"):
        csrec.two_stage(np.eye(4), np.ones(4), 3, replace=2, as_published=True)


def test_thresh_ii_uses_a_new_block_each_step(rng):
    A = gaussian(rng, 900, 300)
    y = A @ (spikes(rng, 300, 6) * 0.3 ** rng.integers(5, size=300)) + 1e-4 * normal(rng, 900)
    x, seen = np.zeros(300), iterates(csrec.thresh_ii, A, y, 6, blocks=3, delta=0.8)
    assert len(seen) >= 3
    for j, ours in enumerate(seen):
        B, b = A[j % 3 :: 3], y[j % 3 :: 3]
        passed = 3**0.5 * np.abs(B.T @ (b - B @ x)) >= 0.8 * np.linalg.norm(b - B @ x) / 6**0.5
        x = fit(B, b, np.flatnonzero(passed | (x != 0)))
        np.testing.assert_allclose(ours, x, atol=1e-9)


def test_htp_is_ompr_with_k_replacements(rng):
    A, y = gaussian(rng, 60, 200), normal(rng, 60)
    np.testing.assert_allclose(csrec.htp(A, y, 12).x, csrec.ompr(A, y, 12, replace=12).x)


def test_a_fixed_step_that_diverges_returns_the_best_iterate():
    A, _, y = planted()
    for step in 50.0, 1e300:
        result = csrec.iht(A, y, 4, step=step)
        assert result.status == "stationary"
        assert result.residual_norm <= (1 + 1e-12) * np.linalg.norm(y)


def test_stomp_goes_on_when_a_nonnegative_stage_only_swaps_atoms(rng):
    grid, places = np.arange(200), [20, 55, 100, 130, 175]
    A = np.exp(-0.5 * ((grid[:, None] - grid) / 4) ** 2)
    y = A[:, places] @ [1, 2, 1.5, 1, 1.2]
    noisy = y + 0.006 * normal(rng, (40, 200))
    found = np.array([csrec.stomp(A, z, 5, nonneg=True).support for z in noisy])
    assert np.mean((np.abs(found - places) <= 1).all(axis=1)) >= 0.9


def rate(name, m, n, k, signs=False):
    rng = np.random.default_rng(1)
    A, X = gaussian(rng, m, n), normal(rng, (n, 100)) * (spikes(rng, n, k, count=100) != 0)
    X = np.sign(X) if signs else X
    found = getattr(csrec, name)(A, A @ X, k).x
    return np.mean([error(a, b) < 0.01 for a, b in zip(found.T, X.T, strict=True)])


@pytest.mark.parametrize(
    ("name", "size", "least"),
    [("subspace_pursuit", (200, 1000, 50), 0.98), ("cosamp", (200, 1000, 50), 0.89)]
    + [("htp", (200, 1000, 50), 0.85), ("iht", (200, 1000, 50), 0.82)]
    + [
        (name, (200, 1000, 15), 0.9)
        for name in ("omp", "ompr", "two_stage", "stomp", "romp", "dthresh")
    ]
    + [("thresh_ii", (800, 2000, 5), 0.9)],
)
def test_recovery_rates(name, size, least):
    assert rate(name, *size) >= least


def test_ompr_succeeds_far_beyond_omp_on_signs():
    assert rate("ompr", 250, 1000, 45, True) > 0.9 > 0.2 > rate("omp", 250, 1000, 45, True)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("ompr", {"replace": 5}),
        ("ompr", {"replace": 0}),
        ("ompr", {"index": 1}),
        ("htp", {"step": 0}),
    ]
    + [("iht", {"step": -1}), ("two_stage", {"replace": 0.5}), ("dthresh", {"delta": 0})]
    + [("stomp", {"threshold": -1}), ("thresh_ii", {"blocks": 6}), ("omp", {"nonneg": 1})],
)
def test_bad_options(name, options):
    A, _, y = planted()
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        getattr(csrec, name)(A, y, 4, **options)
