"""`recover`, told nothing, against limits, peers and hand tuning."""

import logging
import time
from collections.abc import Iterator
from pathlib import Path

import harness as h
import instruments
import numpy as np
import spgl1
from harness import Array, Row
from scipy.optimize import brentq
from scipy.stats import norm
from sklearn.linear_model import orthogonal_mp

import csrec

logging.getLogger("spgl1").setLevel(logging.ERROR)


def _against_hand_tuning(name: str, scene: instruments.Scene) -> Row:
    A, y = scene.A, scene.y
    start = time.perf_counter()
    result = csrec.recover(A, y, workers=1)
    seconds, x = time.perf_counter() - start, None
    tuned = {"vamp": scene.snr(csrec.vamp(A, y, max_iter=60).x)}
    for share in 10.0 ** -np.arange(1, 6.1, 0.5):
        x = csrec.lasso(A, y, share * instruments.largest_lam(A, y), x0=x, max_iter=60).x
        tuned[f"lasso at {share:.0e}"] = scene.snr(x)
    for solver in csrec.cosamp, csrec.subspace_pursuit:
        for k in len(y) // np.array([16, 8, 4]):
            tuned[f"{solver.__name__} at k = {k}"] = scene.snr(solver(A, y, k, max_iter=5).x)
    best, ours = max(tuned, key=tuned.__getitem__), scene.snr(result.x)
    detail = f"{result.method} {ours:.1f} dB in {h.show_time(seconds)}; {best} {tuned[best]:.1f} dB"
    return Row(f"`recover` over hand tuning, {name}", detail, ours - tuned[best], " dB", -1)


def _easy() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    A, x = h.gaussian(250, 1000, rng), h.sparse_signal(1000, 20, rng)
    F, _, z, _ = h.fourier_problem(2**16, 4096, 200)
    for name, operator, truth in ("250×1000, k = 20", A, x), ("Fourier (2^16, 4096, 200)", F, z):
        given, k = (operator, operator @ truth), np.count_nonzero(truth)
        (ours, result), (told, _) = h.race(
            lambda given=given: csrec.recover(*given, workers=1).x,
            lambda given=given, k=k: csrec.cosamp(*given, k, workers=1),
            seconds=1,
        )
        h.exact(result, truth)
        detail = f"{h.show_time(ours)}; `cosamp` told k {h.show_time(told)}"
        yield Row(f"`recover`, cost on {name}", detail, ours / told, floor=5, lower_is_better=True)


def _limit(values: str) -> float:
    """The k at 250×1000 past which message passing stalls as n grows, even on the true prior.

    By state evolution it succeeds if mmse(v) < v m / n at every noise variance v.
    """
    v, seen = np.geomspace(1e-3, 1, 200)[:, None], np.linspace(-10, 10, 4001)
    zero = norm.pdf(seen, 0, v**0.5)
    if values == "signs":
        up, down = (norm.pdf(seen, centre, v**0.5) / 2 for centre in (1, -1))
        other, moment = up + down, up - down
    else:
        other = norm.pdf(seen, 0, (1 + v) ** 0.5)
        moment = other * seen / (1 + v)

    def excess(share: float) -> float:
        density = (1 - share) * zero + share * other + 1e-300
        mmse = share - np.trapezoid((share * moment) ** 2 / density, seen)
        return float((mmse / v[:, 0]).max() - 0.25)

    return 1000 * float(brentq(excess, 0.01, 0.24))


def synthetic() -> Iterator[Row]:
    for values, k, floor in (
        ("gaussian", 100, 80),
        ("gaussian", 125, None),
        ("signs", 70, 80),
        ("signs", 100, None),
    ):
        rate = h.success(
            lambda A, Y, _: csrec.recover(A, Y), 250, 1000, k, values, each=60 if floor else 10
        )
        name = f"`recover`, success at 250×1000, k = {k}"
        detail = f"{values} as values; the limit of message passing is k = {_limit(values):.0f}"
        yield Row(name, detail, 100 * rate, "%", floor, None if floor else 80)
    yield from _easy()
    yield _against_hand_tuning("camera image", instruments.camera())


def _peers(A: Array, y: Array) -> Iterator[Array]:
    yield spgl1.spg_bp(A, y, iter_lim=2000)[0]
    norms = np.linalg.norm(A, axis=0)
    yield from orthogonal_mp(A / norms, y, n_nonzero_coefs=len(y) // 2, return_path=True).T / norms


def _weighted(A: Array, y: Array) -> Iterator[Array]:
    """`recover` learns that early coefficients are larger, so this peer is told so too."""
    for power in 0.5, 1, 1.5:
        weights = (1 + np.arange(A.shape[1]) / 16) ** power
        yield spgl1.spg_bp(A / weights, y, iter_lim=2000)[0] / weights


def real(data: Path) -> Iterator[Row]:
    tables = h.load(data, "phase_transition_l1")
    for kind, key in ("real", "real"), ("complex", "complex"), ("nonneg", "positive"):
        delta, rho = tables[key].T
        gaps = np.abs(csrec.diagnostics.donoho_tanner(delta, kind=kind) - rho)
        worst, beyond = gaps.max(), delta[gaps > 1e-3].max(initial=0)
        yield Row(
            f"`donoho_tanner`, {kind}",
            f"the largest difference from the table; within 1e-3 above δ = {beyond:.3f}",
            worst,
            "",
            1e-3,
            None,
            True,
        )
    for name in "ECG", "trumpet":
        A, Y, basis, truth = instruments.windows(data, name)
        ours = np.array(
            [
                h.snr(basis @ x, each)
                for x, each in zip(csrec.recover(A, Y).x.T, truth.T, strict=True)
            ]
        )
        for label, peers in ("spgl1 or OMP", _peers), ("weighted spgl1", _weighted):
            theirs = [
                max(h.snr(basis @ z, each) for z in peers(A, y))
                for y, each in zip(Y.T, truth.T, strict=True)
            ]
            problem = f"`recover`, {name}"
            yield h.gain(problem, ours.mean(), label, np.mean(theirs), floor=3)
            yield Row(problem, "the worst window", min(ours - theirs), " dB", 0, for_users=False)
    yield _against_hand_tuning("COSY rows", instruments.cosy_rows(data))
    yield _against_hand_tuning("Hadamard camera", instruments.hadamard_camera(data))
