"""Sparse coding and single small calls, against SPAMS."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import harness as h
import numpy as np
import pictures
import spams
from harness import Array, Row
from sklearn.decomposition import MiniBatchDictionaryLearning

import csrec

_ONE_THREAD = {"numThreads": 1}


@functools.cache
def _dictionary() -> Array:
    """Learned by the peer, from another picture."""
    options = {"K": 256, "lambda1": 0.15, "iter": 100, "verbose": False}
    return np.asarray(
        spams.trainDL(pictures.patches("astronaut", 20_000), **options, **_ONE_THREAD)
    )


def _objective(D: Array, Y: Array, X: Any, lam: float) -> float:
    return float((np.sum((Y - D @ X) ** 2) / 2 + lam * abs(X).sum()) / Y.shape[1])


def _lasso(lam: float, nonneg: bool) -> Row:
    D, Y = _dictionary(), pictures.patches("camera", 10_000)
    (ours, X), (theirs, Z) = h.race(
        lambda: csrec.lasso(D, Y, lam, nonneg=nonneg, workers=1).to_sparse(),
        lambda: spams.lasso(Y, D, lambda1=lam, pos=nonneg, **_ONE_THREAD),
        seconds=1,
    )
    assert _objective(D, Y, X, lam) <= (1 + 1e-9) * _objective(D, Y, Z, lam)
    name = f"`lasso`, 10,000 patches, lam {lam}{', nonneg' * nonneg}"
    return h.versus(name, ours, "SPAMS", theirs, floor=1.5, aim=3)


def _basis_pursuit() -> Row:
    D, Y = _dictionary(), pictures.patches("camera", 10_000)
    (ours, X), (theirs, Z) = h.race(
        lambda: csrec.basis_pursuit(D, Y, 0.4, workers=1).to_sparse(),
        lambda: spams.lasso(Y, D, lambda1=0.4**2, mode=spams.L2ERROR, **_ONE_THREAD),
        seconds=1,
    )
    assert np.linalg.norm(Y - D @ X, axis=0).max() <= 0.4
    assert abs(X).sum() <= (1 + 1e-9) * abs(Z).sum()
    return h.versus("`basis_pursuit`, sigma 0.4, on them", ours, "SPAMS", theirs, floor=1.5, aim=3)


def _omps() -> Iterator[Row]:
    D, Y = _dictionary(), pictures.patches("camera", 10_000)
    variants = {
        "": {},
        ", order-recursive": {"order_recursive": True},
        ", nonneg": {"nonneg": True},
    }
    (theirs, Z), *found = h.race(
        lambda: spams.omp(Y, D, L=8, **_ONE_THREAD),
        *(lambda o=o: csrec.omp(D, Y, 8, workers=1, **o).to_sparse() for o in variants.values()),
        seconds=0.5,
    )
    for name, (ours, X) in zip(variants, found, strict=True):
        fits = h.in_db(h.snr(D @ X, Y), h.snr(D @ Z, Y))
        yield h.versus(f"`omp`, k = 8, on them{name}", ours, "SPAMS", theirs, fits)


def _greedy_batches() -> Iterator[Row]:
    A, Y = h.noisy_batch(256, 1024, 32, 2000)
    solvers = csrec.cosamp, csrec.subspace_pursuit, csrec.htp
    (theirs, Z), *found = h.race(
        lambda: spams.omp(Y, A, L=32, **_ONE_THREAD),
        *(lambda solver=solver: solver(A, Y, 32, workers=1).to_sparse() for solver in solvers),
        seconds=1,
    )
    for solver, (ours, X) in zip(solvers, found, strict=True):
        name = f"`{solver.__name__}`, 2,000 signals, 256×1024, k = 32"
        fits = h.in_db(h.snr(A @ X, Y), h.snr(A @ Z, Y))
        targets = {"floor": 1, "aim": 2} if solver is csrec.cosamp else {}
        yield h.versus(name, ours, "SPAMS' OMP", theirs, fits, **targets)


def _small_calls() -> Iterator[Row]:
    """SPAMS gets its own memory order, and its sparse answer is not made dense."""
    rng = np.random.default_rng(0)
    A, x = h.gaussian(40, 100, rng), h.sparse_signal(100, 4, rng)
    y, prepared = A @ x, csrec.Dense(A)
    F, Y = np.asfortranarray(A), np.asfortranarray(y[:, None])

    def omp() -> Any:
        return spams.omp(Y, F, L=4, **_ONE_THREAD)

    def lasso() -> Any:
        return spams.lasso(Y, F, lambda1=0.04, **_ONE_THREAD)

    rows: list[tuple[str, Callable[[], Array], Callable[[], Any], float | None]] = [
        ("`omp`", lambda: csrec.omp(A, y, 4).x, omp, 1),
        ("`omp` on `Dense`", lambda: csrec.omp(prepared, y, 4).x, omp, None),
        ("`lasso`", lambda: csrec.lasso(A, y, 0.04).x, lasso, 1),
        ("`cosamp`", lambda: csrec.cosamp(A, y, 4).x, omp, 0.5),
    ]
    for name, call, peer, floor in rows:
        (ours, found), (theirs, expected) = h.race(call, peer)
        h.exact(found, expected.toarray().ravel())
        yield h.versus(
            f"One {name}, 40×100", ours, "SPAMS", theirs, floor=floor, aim=floor and 2 * floor
        )


def _learning() -> Iterator[Row]:
    """Each peer takes a fixed number of steps. csrec takes the fewest rounds that do as well."""
    every = np.hstack([pictures.patches(name, 25_000) for name in ("camera", "brick", "gravel")])
    every = every[:, np.random.default_rng(0).permutation(every.shape[1])]
    Y, held = np.asfortranarray(every[:, :65_000]), every[:, 65_000:]

    def score(D: Array) -> float:
        return _objective(
            D, held, spams.lasso(np.asfortranarray(held), np.asfortranarray(D), lambda1=0.15), 0.15
        )

    def learn(rounds: int) -> Array:
        return csrec.learn_dictionary(
            Y, 256, lam=0.15, rng=0, rtol=0, max_iter=rounds, workers=1
        ).atoms

    def trained(steps: int) -> Array:
        return np.asarray(
            spams.trainDL(Y, K=256, lambda1=0.15, iter=steps, verbose=False, **_ONE_THREAD)
        )

    model = MiniBatchDictionaryLearning(256, alpha=0.15, max_iter=1, random_state=0)
    peers: list[tuple[str, Callable[[], Array], dict[str, float]]] = [
        ("SPAMS", lambda: trained(100), {"floor": 1.5, "aim": 3}),
        ("SPAMS", lambda: trained(500), {"floor": 1.5, "aim": 3}),
        ("scikit-learn", lambda: model.fit(Y.T[:10_000]).components_.T, {}),
    ]
    for name, peer, targets in peers:
        [(theirs, D)] = h.race(peer, seconds=1)
        goal = score(D)
        rounds = next(r for r in (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 64) if score(learn(r)) <= goal)
        [(ours, _)] = h.race(functools.partial(learn, rounds), seconds=1)
        yield h.versus(
            f"`learn_dictionary`, 256 atoms, to an objective of {goal:.4f}",
            ours,
            name,
            theirs,
            **targets,
        )


def synthetic() -> Iterator[Row]:
    yield from (_lasso(lam, nonneg) for nonneg in (False, True) for lam in (0.15, 0.03))
    yield _basis_pursuit()
    yield from _omps()
    yield from _greedy_batches()
    yield from _small_calls()
    yield from _learning()
