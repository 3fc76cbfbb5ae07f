"""Looks for cliffs: calls that take far longer than a call one option away.

    python bench/cliffs.py [solver ...]

Each option of each solver gets its usual and its extreme values, alone and in pairs. A call with
one change is compared with the plain call, and a pair with the slower of its two changes. It prints
the calls that take over five times as long, and any convex solve that does not end "optimal".
"""

import contextlib
import inspect
import io
import itertools
import signal
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import harness as h
import numpy as np
import scipy.sparse
import tqdm.auto  # noqa: F401  (so that no call is charged for the import)
from harness import Array
from threadpoolctl import threadpool_limits
from truth import GREEDY

import csrec

SOLVERS = ("lasso", "lasso_path", "basis_pursuit", *GREEDY)
_CLIFF = 5
# A call is given up after this many seconds.
_TIME_LIMIT = 3.0
# The best of several runs counts, until they have taken this many seconds.
_REPEAT_FOR = 0.01
# A call that takes less than this is mostly Python's overhead, which whole solves avoid.
_OVERHEAD_SECONDS = 0.005


class Scene(NamedTuple):
    name: str
    A: Array
    y: Array
    k: int


def _scenes() -> Iterator[Scene]:
    """Neighbouring columns have a correlation of 0.7, and the signal is positive."""
    rng = np.random.default_rng(0)
    for m, n, k, count in (200, 1500, 15, 1), (3000, 100, 10, 1), (40, 100, 5, 200):
        A = rng.standard_normal((m, n))
        for j in range(1, n):
            A[:, j] = 0.7 * A[:, j - 1] + 0.51**0.5 * A[:, j]
        X = np.abs(np.stack([h.sparse_signal(n, k, rng) for _ in range(count)], axis=1))
        Y = A @ X + 0.1 * rng.standard_normal((m, count))
        name = f"{m}×{n}" + f", {count} signals" * (count > 1)
        yield Scene(name, A, Y if count > 1 else Y[:, 0].copy(), k)


def _changes(solver: str, scene: Scene) -> dict[str, dict[str, Any]]:
    """{argument: {label: value}}. "data" changes A and y, and "weights" is given their count."""
    (m, n), rng = scene.A.shape, np.random.default_rng(1)
    top, size = np.abs(scene.A.T @ scene.y).max(), np.linalg.norm(scene.y, axis=0).max()
    phases = np.exp(1j * np.arange(m))
    changes: dict[str, dict[str, Any]] = {
        "data": {
            "single": lambda A, y: (A.astype("f"), y.astype("f")),
            "complex": lambda A, y: ((A.T * phases).T, (y.T * phases).T),
            "sparse": lambda A, y: (scipy.sparse.csc_array(A), y),
        },
        "lam": {"0": 0, "1e-9": 1e-9 * top, "1e-3": 1e-3 * top, "top": top},
        "lams": {"with 0": top * np.linspace(1, 0, 100), "one": [0.01 * top]},
        "sigma": {"0": 0, "1e-5": 1e-5 * size, "top": size},
        "k": {"1": 1, "all": min(m, n)},
        "weights": {
            "one zero": lambda count: np.arange(count) > 0,
            "a tenth zero": lambda count: np.arange(count) % 10 > 0,
            "all zero": np.zeros,
            "spread": lambda count: 10 ** np.random.default_rng(2).uniform(-2, 2, count),
        },
        "nonneg": {"True": True},
        "groups": {"1": 1, "5": 5, "n": n},
        "joint": {"True": True},
        "x0": {"zero": np.zeros(n), "dense": rng.standard_normal(n)},
        "callback": {"idle": lambda _: None},
        "progress": {"True": True},
        "max_iter": {"1": 1, "10000": 10_000},
        "rtol": {"0": 0.0, "0.1": 0.1},
        "atol": {"top": size},
        "order_recursive": {"True": True},
    }
    accepted = {"data", *inspect.signature(getattr(csrec, solver)).parameters}
    return {name: values for name, values in changes.items() if name in accepted}


def _call(solver: str, scene: Scene, changed: dict[str, Any]) -> Callable[[], Any]:
    A, y = changed.get("data", lambda *both: both)(scene.A, scene.y)
    given: dict[str, Any] = {"k": scene.k} if solver in GREEDY else {}
    if solver == "lasso":
        given["lam"] = 0.03 * np.abs(scene.A.T @ scene.y).max()
    elif solver == "basis_pursuit":
        given["sigma"] = 0.11 * len(y) ** 0.5
    given |= {name: value for name, value in changed.items() if name != "data"}
    terms = A.shape[1] // given.get("groups", 1)
    if "weights" in given:
        given["weights"] = given["weights"](terms)
    if "k" in given:
        given["k"] = min(given["k"], terms)
    if given.get("joint") and "sigma" in given:
        given["sigma"] *= (y.size / len(y)) ** 0.5
    return lambda: getattr(csrec, solver)(A, y, workers=1, **given)


class Timing(NamedTuple):
    seconds: float
    # How a convex solve ended, and by which methods.
    outcome: str


def _give_up(*_: object) -> None:
    raise TimeoutError


def _timed(call: Callable[[], Any]) -> Timing | None:
    """None if the solver refuses those options."""
    times: list[float] = []
    signal.setitimer(signal.ITIMER_REAL, _TIME_LIMIT)
    try:
        while sum(times) < _REPEAT_FOR:
            start = time.perf_counter()
            with contextlib.redirect_stderr(io.StringIO()):
                result = call()
            times.append(time.perf_counter() - start)
    except TimeoutError:
        return Timing(_TIME_LIMIT, "given up")
    except ValueError:
        return None
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
    results = list(result) if isinstance(result, csrec.LassoPath) else [result]
    ends = [(each.status, each.algorithm) for each in results if each.gap is not None]
    words = {str(word) for word in np.ravel(ends)}
    return Timing(min(times), ", ".join(sorted(words)))


def sweep(solver: str, scene: Scene) -> Iterator[tuple[str, Timing, float]]:
    """(The changes, their timing, the neighbour's seconds) for each call."""
    if (plain := _timed(_call(solver, scene, {}))) is None:
        return
    changes, alone = _changes(solver, scene), {}
    for name, values in changes.items():
        for label, value in values.items():
            if timing := _timed(_call(solver, scene, {name: value})):
                alone[name, label] = timing
                yield f"{name} {label}", timing, plain.seconds
    for pair in itertools.combinations(alone, 2):
        changed = {name: changes[name][label] for name, label in pair}
        neighbour = max(alone[each].seconds for each in pair)
        worthwhile = len(changed) == 2 and _CLIFF * neighbour < _TIME_LIMIT
        if worthwhile and (timing := _timed(_call(solver, scene, changed))):
            yield "; ".join(map(" ".join, pair)), timing, neighbour


def main() -> None:
    warnings.simplefilter("ignore")
    signal.signal(signal.SIGALRM, _give_up)
    calls = cliffs = brief = 0
    for solver, scene in itertools.product(sys.argv[1:] or SOLVERS, _scenes()):
        for label, (seconds, outcome), neighbour in sweep(solver, scene):
            steep, short = seconds > _CLIFF * neighbour, seconds < _OVERHEAD_SECONDS
            calls, cliffs, brief = calls + 1, cliffs + steep, brief + (steep and short)
            expected = "max_iter 1;" in f"{label};" or "rtol 0;" in f"{label};"
            if (steep and not short) or ("stationary" in outcome and not expected):
                times = f"{h.show_time(seconds)} | {seconds / neighbour:.0f}×"
                print(f"| {solver} | {scene.name} | {label} | {times} | {outcome} |", flush=True)
    print(f"{cliffs} of {calls} calls are cliffs, of which {brief} take under 5 ms")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
