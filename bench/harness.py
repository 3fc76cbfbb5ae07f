"""Timing, planted problems and the rows of the results table."""

import multiprocessing
import re
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.fft
import scipy.sparse
from numpy.typing import NDArray
from scipy.sparse.linalg import LinearOperator

import csrec

# Not csrec's own alias, which is private: these scripts also time other releases.
Array: TypeAlias = NDArray[Any]


class Peer(NamedTuple):
    """Another program, and both results in words."""

    name: str
    ours: str
    theirs: str


@dataclass
class Row:
    """One measurement. Its `figure` must reach `floor`, and is tuned towards `aim`."""

    problem: str
    detail: str
    figure: float | None = None
    unit: str = "\N{MULTIPLICATION SIGN}"
    floor: float | None = None
    aim: float | None = None
    lower_is_better: bool = False
    peer: Peer | None = None
    # A row that only holds figures from other rows against a target stays out of the docs.
    for_users: bool = True

    def _meets(self, target: float | None) -> bool:
        if target is None or self.figure is None:
            return True
        return self.figure <= target if self.lower_is_better else self.figure >= target

    def show(self, value: float | None) -> str:
        if value is None:
            return ""
        return (f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}") + self.unit

    def __str__(self) -> str:
        targets = (
            self.show(t) + " (missed)" * (not self._meets(t)) for t in (self.floor, self.aim)
        )
        return f"| {' | '.join([self.problem, self.detail, self.show(self.figure), *targets])} |"


def race(*runners: Callable[[], Any], seconds: float = 3.0) -> list[tuple[float, Any]]:
    """(best time, result) of each runner. They take turns, so drift hits all of them alike."""
    best: list[tuple[float, Any]] = [(np.inf, None)] * len(runners)
    spent = [0.0] * len(runners)
    for turn in range(200):
        for i, runner in enumerate(runners):
            if spent[i] < seconds or (turn < 3 and spent[i] < 5 * seconds):
                start = time.perf_counter()
                result = runner()
                elapsed = time.perf_counter() - start
                spent[i] += elapsed
                best[i] = (min(elapsed, best[i][0]), result)
    return best


def loosest(
    solve: Callable[[float], Array], good: Callable[[Array], bool], digits: float = 3
) -> Callable[[], Array]:
    """A peer at the loosest tolerance, from that many digits on, that reaches the accuracy.

    If none does, that is a LookupError.
    """
    tolerance = next((t for t in 10.0 ** -np.arange(digits, 15, 0.5) if good(solve(t))), None)
    if tolerance is None:
        raise LookupError("the peer does not reach the accuracy")
    return lambda: solve(tolerance)


def lasso_gap(A: Any, y: Array, lam: float, x: Array) -> float:
    """The relative duality gap, in double precision."""
    r = y - A @ x.astype(float)
    theta = r * min(1, lam / np.abs(A.T @ r).max())
    primal = r @ r / 2 + lam * np.abs(x).sum(dtype=float)
    return float(1 - (y @ theta - theta @ theta / 2) / primal)


def afresh(function: Callable[..., Any], *args: Any) -> Any:
    """The result of a call in a new process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def resident(field: str = "VmRSS") -> int:
    """Bytes of this process in memory, now or at their peak ("VmHWM"). Linux only."""
    found = re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())
    return 1024 * int(found[0])


def reset_peak() -> int:
    """Start the peak again from the bytes now in memory, which are returned."""
    Path("/proc/self/clear_refs").write_text("5")
    return resident()


def show_time(seconds: float) -> str:
    for scale, unit in ((1, "s"), (1e-3, "ms")):
        if seconds >= scale:
            return f"{seconds / scale:.3g} {unit}"
    return f"{seconds * 1e6:.3g} \N{MICRO SIGN}s"


def compared(problem: str, peer: Peer, figure: float, unit: str = "×", **targets: Any) -> Row:
    detail = f"{peer.ours}; {peer.name} {peer.theirs}"
    return Row(problem, detail, figure, unit, peer=peer, **targets)


def versus(
    problem: str,
    ours: float,
    peer: str,
    theirs: float,
    reached: tuple[str, str] | None = None,
    **targets: Any,
) -> Row:
    """The times of csrec and of a peer, perhaps with the accuracy that each `reached`."""
    times = [show_time(ours), show_time(theirs)]
    if reached:
        times = [f"{accuracy} in {time}" for accuracy, time in zip(reached, times, strict=True)]
    return compared(problem, Peer(peer, *times), theirs / ours, **targets)


def in_db(ours: float, theirs: float) -> tuple[str, str]:
    return f"{ours:.1f} dB", f"{theirs:.1f} dB"


def gain(problem: str, ours: float, peer: str, theirs: float, **targets: Any) -> Row:
    """The SNRs of csrec and of a peer."""
    return compared(problem, Peer(peer, *in_db(ours, theirs)), ours - theirs, " dB", **targets)


def speed_up(problem: str, ours: float, other: str, slower: float, **targets: Any) -> Row:
    """The times of two ways to use csrec."""
    return Row(problem, f"{show_time(ours)}; {other} {show_time(slower)}", slower / ours, **targets)


def error(estimate: Array, truth: Array) -> float:
    return float(np.linalg.norm(estimate - truth) / np.linalg.norm(truth))


def snr(estimate: Array, truth: Array) -> float:
    return float(-20 * np.log10(error(estimate, truth)))


def exact(estimate: Array, truth: Array, within: float = 1e-8) -> None:
    if not error(estimate, truth) <= within:
        raise AssertionError(f"the error is {error(estimate, truth):.1e}, above {within:.0e}")


def sparse_signal(n: int, k: int, rng: np.random.Generator, values: str = "gaussian") -> Array:
    x = np.zeros(n, complex if values == "complex" else float)
    draws = rng.standard_normal(k) + (1j * rng.standard_normal(k) if values == "complex" else 0)
    x[rng.choice(n, k, replace=False)] = np.sign(draws) if values == "signs" else draws
    return x


def gaussian(m: int, n: int, rng: np.random.Generator) -> Array:
    A = rng.standard_normal((m, n))
    return np.asarray(A / np.linalg.norm(A, axis=0))


def noisy_batch(m: int, n: int, k: int, count: int) -> tuple[Array, Array]:
    rng = np.random.default_rng(0)
    A = gaussian(m, n, rng)
    Y = A @ np.stack([sparse_signal(n, k, rng) for _ in range(count)], axis=1)
    Y += 0.01 * rng.standard_normal(Y.shape)
    return np.asfortranarray(A), np.asfortranarray(Y)


def success(
    solve: Callable[..., Any], m: int, n: int, k: int, values: str = "gaussian", each: int = 100
) -> float:
    """The share of signals recovered to 1%, over five Gaussian matrices."""
    rng, hits = np.random.default_rng(0), []
    for _ in range(5):
        A = gaussian(m, n, rng)
        X = np.stack([sparse_signal(n, k, rng, values) for _ in range(each)], axis=1)
        errors = np.linalg.norm(solve(A, A @ X, k).x - X, axis=0)
        hits.append(errors < 0.01 * np.linalg.norm(X, axis=0))
    return float(np.mean(hits))


class ScipyFourier(LinearOperator):  # type: ignore[misc]
    """What peers get for a partial Fourier operator: scipy.fft, with unit columns."""

    def __init__(self, shape: tuple[int, ...], rows: Array, inverse: bool = False) -> None:
        super().__init__(complex, (len(rows), int(np.prod(shape))))
        self.grid, self.rows = shape, rows
        self.there, self.back = (scipy.fft.fftn, scipy.fft.ifftn)[:: -1 if inverse else 1]
        self.gain = np.sqrt(self.shape[1] / len(rows))

    def _matvec(self, x: Array) -> Array:
        spectrum = self.there(x.reshape(self.grid), norm="ortho")
        return np.asarray(self.gain * spectrum.ravel()[self.rows])

    def _rmatvec(self, r: Array) -> Array:
        spectrum = np.zeros(self.shape[1], complex)
        spectrum[self.rows] = self.gain * r.ravel()
        signal = self.back(spectrum.reshape(self.grid), norm="ortho", overwrite_x=True)
        return np.asarray(signal.ravel())


def fourier_problem(n: int, m: int, k: int) -> tuple[Any, ScipyFourier, Array, Array]:
    """(csrec's operator, the peers', x, y). y is for the peers'; csrec takes y * sqrt(m)."""
    rng = np.random.default_rng(0)
    rows, x = np.sort(rng.choice(n, m, replace=False)), sparse_signal(n, k, rng, "complex")
    peer = ScipyFourier((n,), rows)
    return csrec.PartialFourier(n, rows), peer, x, peer @ x


def compressible_problem(noise: float) -> tuple[Array, Array, float]:
    """(A, y, sigma), where sigma is the norm of the noise: that share of the norm of y."""
    rng = np.random.default_rng(0)
    A, error = gaussian(512, 2048, rng), rng.standard_normal(512)
    y = A @ (rng.permutation(np.arange(1.0, 2049) ** -1.2) * rng.choice([-1, 1], 2048))
    sigma = noise * float(np.linalg.norm(y))
    return A, y + sigma * error / np.linalg.norm(error), sigma


def load(data: Path, name: str) -> Any:
    return np.load(data / f"{name}.npz")


def sparse_matrix(m: int, n: int, entries: int, rng: np.random.Generator) -> Any:
    """In compressed columns, whose counts of entries are log-normal, as those of words are."""
    odds = rng.lognormal(0, 1.2, n)
    places = rng.integers(m, size=entries), rng.choice(n, entries, p=odds / odds.sum())
    narrow = tuple(each.astype(np.int32) for each in places)
    return scipy.sparse.csc_matrix((rng.standard_normal(entries), narrow), (m, n))


def measured(A: Any, k: int, rng: np.random.Generator) -> Array:
    """Of a k-sparse signal, with noise 20 dB down."""
    y, noise = A @ sparse_signal(A.shape[1], k, rng), rng.standard_normal(A.shape[0])
    return np.asarray(y + 0.1 * np.linalg.norm(y) / np.linalg.norm(noise) * noise)
