"""The lasso on sparse and tall matrices, its path, and `recover`, against regression packages."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import celer
import harness as h
import numpy as np
import skglm
from harness import Array, Row
from sklearn import linear_model

import csrec

_GAP = 1e-6


def lasso(name: str, A: Any, y: Array, share: float, seconds: float = 1.0, **targets: float) -> Row:
    """At that share of the largest useful lam, against the fastest peer."""
    lam = share * float(np.abs(A.T @ y).max())
    models: dict[str, Callable[..., Any]] = {
        "scikit-learn": linear_model.Lasso,
        "skglm": skglm.Lasso,
    }
    if A.shape[0] > A.shape[1] and isinstance(A, np.ndarray):
        models["scikit-learn's Gram form"] = functools.partial(linear_model.Lasso, precompute=True)
    gap = _GAP if A.dtype == float else 1e-4

    def peer(model: Callable[..., Any]) -> Callable[[], Array]:
        steps = 50 if model is skglm.Lasso else 5000  # skglm counts working sets
        options = {"alpha": lam / len(y), "fit_intercept": False, "max_iter": steps}
        return h.loosest(
            lambda tolerance: model(tol=tolerance, **options).fit(A, y).coef_,
            lambda x: h.lasso_gap(A, y, lam, x) <= gap,
        )

    peers = {}
    for label, model in models.items():
        with contextlib.suppress(LookupError):
            peers[label] = peer(model)
    (ours, x), *others = h.race(
        lambda: csrec.lasso(A, y, lam, workers=1).x, *peers.values(), seconds=seconds
    )
    assert h.lasso_gap(A, y, lam, x) <= gap
    theirs, fastest = min((time, name) for (time, _), name in zip(others, peers, strict=True))
    problem = f"`lasso`, {name}, lam {100 * share:g}%, {np.count_nonzero(x):,} atoms"
    return h.versus(problem, ours, fastest, theirs, **targets)


def _sparse_and_tall() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    A = h.sparse_matrix(20_000, 100_000, 2_000_000, rng)
    y = h.measured(A, 1000, rng)
    for share in 0.1, 0.01:
        yield lasso("sparse 20,000×100,000", A, y, share, floor=1.5, aim=3)
    A = rng.standard_normal((20_000, 300))
    y = h.measured(A, 30, rng)
    for order, share in ("C", 0.1), ("F", 0.1), ("F", 0.001):
        name = f"20,000×300 in {order} order"
        yield lasso(name, np.asarray(A, order=order), y, share, floor=1.5, aim=3)


def _paths() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    for m, n in (100, 1000), (500, 5000), (5000, 300):
        A = np.asfortranarray(h.gaussian(m, n, rng))
        y = h.measured(A, min(m, n) // 10, rng)
        lams = np.abs(A.T @ y).max() * np.geomspace(1, 0.01, 100)

        def good(X: Array, A: Array = A, y: Array = y, lams: Array = lams) -> bool:
            return all(h.lasso_gap(A, y, lam, x) <= _GAP for lam, x in zip(lams, X.T, strict=True))

        paths = (
            lambda tol, A=A, y=y, alphas=lams / m: linear_model.lasso_path(
                A, y, alphas=alphas, tol=tol, max_iter=100_000
            )[1],
            lambda tol, A=A, y=y, alphas=lams / m: celer.celer_path(
                A, y, "lasso", alphas=alphas, tol=tol
            )[1],
        )
        (ours, X), (theirs, _), (other, _) = h.race(
            lambda A=A, y=y, lams=lams: csrec.lasso_path(A, y, lams, workers=1).x,
            *(h.loosest(path, good, 5) for path in paths),
            seconds=0.5,
        )
        assert good(X)
        name = f"`lasso_path`, {m:,}×{n:,}"
        yield h.versus(name, ours, "scikit-learn", theirs, floor=2, aim=5)
        yield h.versus(name, ours, "celer", other)


def _recover(m: int, n: int, k: int, count: int) -> Row:
    rng, times, errors = np.random.default_rng(0), np.zeros(2), []
    for _ in range(count):
        A, x = h.gaussian(m, n, rng), h.sparse_signal(n, k, rng)
        y = A @ x + 0.05 * np.linalg.norm(x) / m**0.5 * rng.standard_normal(m)
        both = h.race(
            lambda A=A, y=y: csrec.recover(A, y, workers=1).x,
            lambda A=A, y=y: linear_model.LassoCV(fit_intercept=False).fit(A, y).coef_,
            seconds=0.02,
        )
        times += [seconds / count for seconds, _ in both]
        errors.append([h.error(found, x) for _, found in both])
    name, reached = (
        f"`recover`, noisy {m}×{n}, k = {k}",
        h.in_db(*-20 * np.log10(np.mean(errors, axis=0))),
    )
    return h.versus(name, times[0], "`LassoCV`", times[1], reached, floor=2, aim=10)


def synthetic() -> Iterator[Row]:
    yield from _sparse_and_tall()
    yield from _paths()
    yield _recover(40, 100, 4, 20)
    yield _recover(200, 800, 20, 8)
