"""Paths on real tables, and the lasso's options against their peers and against the plain call."""

import contextlib
import functools
import os
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import celer
import harness as h
import numpy as np
import scipy.optimize
import scipy.sparse
from harness import Array, Row
from sklearn import linear_model

import csrec
from csrec.estimators import SparseRegressor

# Every answer has an objective within this share of the least.
_ACCURACY = 1e-6
_ADELIE = Path(__file__).parent.parent / "build" / "adelie" / "bin" / "python"


class Table(NamedTuple):
    """Standardised, with a path of lams. Groups begin at `starts`."""

    A: Array
    y: Array
    lams: Array
    starts: Array
    weights: Array

    def objectives(self, X: Array) -> Array:
        sizes = self.weights @ np.sqrt(np.add.reduceat(X**2, self.starts))
        return ((self.y[:, None] - self.A @ X) ** 2).sum(axis=0) / 2 + self.lams * sizes


def _table(data: Path, name: str, block: int | None, last: float) -> Table:
    """With groups of that length, or else the table's own. A group's weight is its size's root."""
    tables = h.load(data, "regression_tables")
    X, y = tables[f"{name}_X"], tables[f"{name}_y"]
    A, y = (X - X.mean(axis=0)) / np.where(X.std(axis=0) > 0, X.std(axis=0), 1), y - y.mean()
    labels = tables[f"{name}_groups"] if block is None else np.arange(X.shape[1]) // block
    starts = np.flatnonzero(np.r_[1, np.diff(labels)])
    weights = np.sqrt(np.diff(np.r_[starts, len(labels)]))
    top = (np.sqrt(np.add.reduceat((A.T @ y) ** 2, starts)) / weights).max()
    return Table(np.asfortranarray(A), y, top * np.geomspace(1, last, 100), starts, weights)


def _adelie(table: Table, bounds: Array) -> float:
    with tempfile.TemporaryDirectory() as folder:
        np.savez(problem := Path(folder, "problem.npz"), bounds=bounds, **table._asdict())
        command = [_ADELIE, Path(__file__).with_name("adelie_peer.py"), problem]
        one_thread = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        return float(subprocess.check_output(command, env=one_thread, text=True))


def _lars(table: Table) -> Array:
    """Its knots, interpolated at the lams."""
    A, y, alphas = table.A, table.y, table.lams / len(table.y)
    options = {"method": "lasso", "alpha_min": alphas[-1], "max_iter": 10_000}
    gram = "auto" if A.shape[0] > A.shape[1] else None
    knots, _, X = linear_model.lars_path(A, y, Gram=gram, **options)
    place = np.interp(-alphas, -knots, np.arange(len(knots)))
    low = np.minimum(place.astype(int), len(knots) - 2)
    return np.asarray(X[:, low] + (place - low) * (X[:, low + 1] - X[:, low]))


def _path(data: Path, name: str, block: int | None, last: float, aim: float) -> Row:
    table = _table(data, name, block, last)
    A, y, lams, starts, weights = table
    members = [part.tolist() for part in np.split(np.arange(A.shape[1]), starts[1:])]
    labels = np.repeat(np.arange(len(starts)), list(map(len, members)))
    given = {} if block == 1 else {"groups": labels, "weights": weights}
    least = table.objectives(csrec.lasso_path(A, y, lams, rtol=1e-10, **given).x)
    bounds, alphas = (1 + _ACCURACY) * least, lams / len(y)

    def good(X: Array) -> bool:
        return bool((table.objectives(X) <= bounds).all())

    solvers: dict[str, Callable[[float], Array]] = {
        "celer": lambda t: celer.celer_path(
            A, y, "grouplasso", alphas=alphas, groups=members, weights=weights, tol=t
        )[1]
    }
    if block == 1:
        solvers = {
            "scikit-learn": lambda t: linear_model.lasso_path(
                A, y, alphas=alphas, tol=t, max_iter=100_000
            )[1],
            "scikit-learn's LARS": lambda _: _lars(table),
        }
    peers = {}
    for peer, solve in solvers.items():
        with contextlib.suppress(LookupError):
            peers[peer] = h.loosest(solve, good, 2)
    (ours, X), *others = h.race(
        lambda: csrec.lasso_path(A, y, lams, workers=1, **given).x, *peers.values(), seconds=1.5
    )
    assert good(X)
    times = {peer: seconds for peer, (seconds, _) in zip(peers, others, strict=True)}
    times["adelie"] = _adelie(table, bounds)
    print(name, {peer: h.show_time(seconds) for peer, seconds in times.items()})
    fastest = min(times, key=times.__getitem__)
    groups = "" if block == 1 else f", {len(starts)} groups"
    problem = f"`lasso_path`, {name} ({len(y):,}×{A.shape[1]:,}){groups}, to {100 * last:g}%"
    return h.versus(problem, ours, fastest, times[fastest], floor=1.5, aim=aim)


def real(data: Path) -> Iterator[Row]:
    for name, block in ("bardet", None), ("ames", None), ("riboflavin", 10), ("gasoline", 10):
        yield _path(data, name, block, 0.01, aim=3)
    yield _path(data, "ames", 1, 0.001, aim=4)
    yield _path(data, "riboflavin", 1, 0.01, aim=4)


def _spectra(n: int, count: int) -> tuple[Array, Array]:
    """A library of n smooth spectra with three bands each, and noisy mixtures of eight of them."""
    rng, grid = np.random.default_rng(0), np.linspace(0, 1, 200)[:, None, None]
    centres, widths, heights = rng.random((3, n, 3))
    A = (heights * np.exp(-0.5 * ((grid - centres) / (0.02 + 0.1 * widths)) ** 2)).sum(axis=2)
    X = np.abs(np.stack([h.sparse_signal(n, 8, rng) for _ in range(count)], axis=1))
    return A, A @ X + 0.01 * rng.standard_normal((200, count))


def _nnls(count: int) -> Row:
    A, Y = _spectra(500, count)
    y = Y if count > 1 else Y[:, 0].copy()
    (ours, result), (theirs, norms) = h.race(
        lambda: csrec.lasso(A, y, 0, nonneg=True, workers=1),
        lambda: [scipy.optimize.nnls(A, each)[1] for each in Y.T],
        seconds=1,
    )
    assert np.all(result.objective <= (1 + _ACCURACY) * np.square(norms) / 2)
    name = f"`lasso`, lam 0, `nonneg`, 200×500, {count} {'spectra' if count > 1 else 'spectrum'}"
    return h.versus(name, ours, "SciPy's `nnls`", theirs, floor=1.5, aim=5)


def _channels(n: int) -> Row:
    """64 pilots of 256 carriers see 12 paths. The peer is FISTA on the whole batch at once, with
    gradient restarts if those are faster. Both sides stop as early as the accuracy allows."""
    rng, lam, count = np.random.default_rng(0), 0.2, 1000
    pilots = np.sort(rng.choice(256, 64, replace=False))[:, None]
    A = np.exp(-2j * np.pi * pilots * np.arange(n) * (59 / n) / 256) / 8
    gains = rng.standard_normal((count, 12, 2)) @ [1, 1j] / 24**0.5
    paths = np.exp(-2j * np.pi * pilots[..., None] * rng.uniform(0, 58, (count, 12)) / 256)
    Y = (paths * gains).sum(axis=2) + 0.1 * rng.standard_normal((64, count, 2)) @ [1, 1j] / 2**0.5

    def objectives(X: Array) -> Array:
        return np.asarray(np.linalg.norm(Y - A @ X, axis=0) ** 2 / 2 + lam * np.abs(X).sum(axis=0))

    def fista(restarts: bool, steps: int, bounds: Array | None = None) -> int:
        """With `bounds`, it returns the steps that reach them."""
        pace = np.linalg.norm(A, 2) ** -2
        back, t = pace * A.conj().T, np.ones(count)
        start, gram = back @ Y, back @ A
        X = ahead = np.zeros_like(start)
        for step in range(1, steps + 1):
            new = ahead + start - (gram @ ahead if n < 2 * len(A) else back @ (A @ ahead))
            new *= np.maximum(1 - pace * lam / np.maximum(np.abs(new), 1e-300), 0)
            move = new - X
            if restarts:
                t[np.einsum("ij,ij->j", (ahead - new).conj(), move).real > 0] = 1
            before, t = t, (1 + np.sqrt(1 + 4 * t * t)) / 2
            X, ahead = new, new + (before - 1) / t * move
            if bounds is not None and (objectives(X) <= bounds).all():
                return step
        return steps

    bounds = (1 + _ACCURACY) * csrec.lasso(A, Y, lam, rtol=1e-10).objective
    ours_at = h.loosest(
        lambda rtol: csrec.lasso(A, Y, lam, rtol=rtol, workers=1).x,
        lambda X: bool((objectives(X) <= bounds).all()),
        2,
    )
    steps = fista(True, 5000, bounds)
    peers = [functools.partial(fista, True, steps)]
    if (plain := fista(False, 3 * steps // 2, bounds)) < 3 * steps // 2:
        peers.append(functools.partial(fista, False, plain))
    (ours, _), *others = h.race(ours_at, *peers, seconds=1)
    theirs, steps = min(others)
    name = f"`lasso`, {count:,} complex channels, 64×{n}"
    return h.versus(name, ours, f"FISTA in NumPy, {steps} steps", theirs, floor=4, aim=10)


def _beside(name: str, call: Callable[[], Any], neighbour: str, other: Callable[[], Any]) -> Row:
    (ours, _), (theirs, _) = h.race(call, other, seconds=0.7)
    detail = f"{h.show_time(ours)}; {neighbour} {h.show_time(theirs)}"
    return Row(name, detail, ours / theirs, floor=2, aim=1, lower_is_better=True)


def _neighbours() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    A, free = rng.standard_normal((200, 75)), np.arange(75) < 15
    A[:, free] = A[:, :1] + 1e-4 * A[:, free]
    y = h.measured(A, 20, rng)

    def projected_out() -> csrec.LassoPath:
        Q = np.linalg.qr(A[:, free])[0]
        return csrec.lasso_path(A[:, ~free] - Q @ (Q.T @ A[:, ~free]), y - Q @ (Q.T @ y), workers=1)

    yield _beside(
        "`lasso_path`, 200×75, 15 nearly equal free columns",
        lambda: csrec.lasso_path(A, y, weights=~free, workers=1),
        "projected out by hand",
        projected_out,
    )
    A, y, zeros = rng.standard_normal((100, 20)), rng.standard_normal(100), np.zeros(20)
    h.exact(csrec.lasso(A, y, 1, weights=zeros).x, np.linalg.lstsq(A, y)[0], 1e-6)
    yield _beside(
        "`lasso`, 100×20, all weights zero",
        lambda: csrec.lasso(A, y, 1, weights=zeros, workers=1),
        "all 1e-6",
        lambda: csrec.lasso(A, y, 1, weights=zeros + 1e-6, workers=1),
    )
    A, y = (each.squeeze() for each in _spectra(500, 1))
    yield _beside(
        "`lasso`, lam 0, `nonneg`, 200×500",
        lambda: csrec.lasso(A, y, 0, nonneg=True, workers=1),
        "lam 1e-9",
        lambda: csrec.lasso(A, y, 1e-9, nonneg=True, workers=1),
    )
    A, Y = _spectra(8, 2000)
    yield _beside(
        "`omp`, `nonneg`, 200×8, k = 8, 2,000 signals",
        lambda: csrec.omp(A, Y, 8, nonneg=True, workers=1),
        "k = 7",
        lambda: csrec.omp(A, Y, 7, nonneg=True, workers=1),
    )
    X = abs(h.sparse_matrix(5000, 20_000, 500_000, rng))
    y = h.measured(X, 200, rng) + 3
    lam, weights = 0.05 * np.abs(X.T @ (y - y.mean())).max(), np.arange(20_001) > 0
    with_ones = scipy.sparse.hstack([np.ones((5000, 1)), X], format="csc")
    yield _beside(
        '`SparseRegressor("lasso")`, sparse 5,000×20,000',
        lambda: SparseRegressor("lasso", lam=lam, workers=1).fit(X, y),
        "`lasso` with a free column of ones",
        lambda: csrec.lasso(with_ones, y, lam, weights=weights, workers=1),
    )
    A = h.gaussian(500, 4000, rng)
    y = h.measured(A, 40, rng)
    lam = 0.05 * np.abs(A.T @ y).max()
    for name, value in ("x0", np.zeros(4000)), ("callback", id), ("max_iter", 100):
        yield _beside(
            f"`lasso`, 500×4,000, with `{name}`",
            lambda given={name: value}: csrec.lasso(A, y, lam, workers=1, **given),
            "without",
            lambda: csrec.lasso(A, y, lam, workers=1),
        )


def synthetic() -> Iterator[Row]:
    yield from map(_nnls, (1, 200))
    yield from map(_channels, (59, 236))
    yield from _neighbours()
