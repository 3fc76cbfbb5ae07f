"""The convex solvers and the transforms, against other libraries and on real instruments."""

import bisect
import logging
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import celer
import harness as h
import instruments
import matplotlib.pyplot as plt
import numpy as np
import optimality
import pylops
import pywt
import skglm
import sklearn.linear_model
import spgl1
from harness import Array, Row
from scipy.optimize import Bounds, LinearConstraint, milp

import csrec
from csrec.solvers._convex import interior

logging.getLogger("spgl1").setLevel(logging.ERROR)


def _lasso(order: str) -> Row:
    rng = np.random.default_rng(0)
    A = np.asarray(h.gaussian(1024, 8192, rng), order=order)
    y = A @ h.sparse_signal(8192, 100, rng) + 0.01 * rng.standard_normal(1024)
    lam = 0.01 * np.abs(A.T @ y).max()

    def good(x: Array) -> bool:
        return h.lasso_gap(A, y, lam, x) <= 1e-8

    def peer(model: Any) -> Callable[[], Array]:
        options = {"alpha": lam / 1024, "fit_intercept": False}
        return h.loosest(lambda t: model(tol=t, **options).fit(A, y).coef_, good)

    models = {
        "skglm": skglm.Lasso,
        "celer": celer.Lasso,
        "scikit-learn": sklearn.linear_model.Lasso,
    }
    (ours, x), *others = h.race(
        lambda: csrec.lasso(A, y, lam, rtol=1e-8, workers=1).x, *map(peer, models.values())
    )
    assert good(x)
    theirs, name = min((seconds, name) for (seconds, _), name in zip(others, models, strict=True))
    problem = f"`lasso`, 1024×8192 in {order} order, gap 1e-8"
    return h.versus(problem, ours, name, theirs, floor=1.5, aim=3)


def _basis_pursuit(name: str, ours: Callable[[], Array], A: Any, x: Array) -> Row:
    y = A @ x

    def solve(t: float) -> Array:
        limits = {"opt_tol": t, "bp_tol": t, "ls_tol": t}
        return np.asarray(spgl1.spg_bp(A, y, iscomplex=np.iscomplexobj(x), **limits)[0])

    (mine, result), (theirs, _) = h.race(ours, h.loosest(solve, lambda z: h.error(z, x) <= 1e-7))
    h.exact(result, x, 1e-7)
    return h.versus(f"`basis_pursuit`, {name}", mine, "spgl1", theirs, floor=5, aim=20)


def _basis_pursuits() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    A, x = h.gaussian(1024, 8192, rng), h.sparse_signal(8192, 100, rng)
    y = A @ x
    yield _basis_pursuit("1024×8192, k = 100", lambda: csrec.basis_pursuit(A, y, workers=1).x, A, x)
    _, peer, z, samples = h.fourier_problem(2**16, 4096, 200)

    def fourier() -> Array:
        return csrec.basis_pursuit(
            csrec.PartialFourier(2**16, peer.rows), 64 * samples, workers=1
        ).x

    yield _basis_pursuit("Fourier (2^16, 4096, 200)", fourier, peer, z)
    yield from map(_compressible, (0, 0.03))


def _compressible(noise: float) -> Row:
    """Both come within 0.1% of the least norm, and within 0.01% of ‖y‖ of the constraint."""
    A, y, sigma = h.compressible_problem(noise)
    least = csrec.basis_pursuit(A, y, sigma).objective

    def good(x: Array) -> bool:
        inside = np.linalg.norm(y - A @ x) <= sigma + 1e-4 * np.linalg.norm(y)
        return bool(inside and np.abs(x).sum() <= 1.001 * least)

    (ours, _), (theirs, _) = h.race(
        h.loosest(lambda t: csrec.basis_pursuit(A, y, sigma, rtol=t, workers=1).x, good, 1),
        h.loosest(lambda t: spgl1.spg_bpdn(A, y, sigma, opt_tol=t, bp_tol=t, ls_tol=t)[0], good, 1),
        seconds=1,
    )
    name = f"`basis_pursuit`, 512×2048, compressible, sigma {noise:.0%} of ‖y‖"
    return h.versus(name, ours, "spgl1", theirs, floor=5, aim=20)


def _dantzig() -> Row:
    """The peer has the linear program in x and its residual, which keeps it sparse."""
    rng, (m, n), level = np.random.default_rng(0), (128, 512), 0.04
    A = h.gaussian(m, n, rng)
    y = A @ h.sparse_signal(n, 12, rng) + 0.01 * rng.standard_normal(m)

    def program() -> float:
        fits = LinearConstraint(np.hstack([A, -A, np.eye(m)]), y, y)
        quiet = LinearConstraint(np.hstack([np.zeros((n, 2 * n)), A.T]), -level, level)
        bounds = Bounds(np.r_[np.zeros(2 * n), np.full(m, -np.inf)])
        costs = np.r_[np.ones(2 * n), np.zeros(m)]
        return float(milp(costs, bounds=bounds, constraints=[fits, quiet]).fun)

    (ours, result), (theirs, least) = h.race(
        lambda: csrec.dantzig(A, y, level, workers=1), program, seconds=1
    )
    assert abs(result.objective / least - 1) < 1e-5
    return h.versus("`dantzig`, 128×512, k = 12", ours, "HiGHS, through SciPy", theirs)


def _last_resort(name: str) -> Row:
    """The interior-point method alone, on overlapping pulses. Clarabel is spared CVXPY's time."""
    rng, grid = np.random.default_rng(0), np.linspace(0, 1, 200)[:, None]
    A = np.exp(-0.5 * ((grid - np.linspace(0, 1, 600)) / 0.01) ** 2)
    y = h.measured(A, 10, rng)
    level = 1e-3 * np.abs(A.T @ y).max() if name == "lasso" else 0.1 * np.linalg.norm(y)
    with mock.patch.object(interior, "price", return_value=0):
        solver = getattr(csrec, name)
        ((ours, result),) = h.race(lambda: solver(A, y, level, callback=id, workers=1), seconds=1)
    assert (result.status, result.algorithm) == ("optimal", "interior point")
    problems = [optimality.stated(name, A, y, level) for _ in range(3)]
    for problem in problems:
        problem.solve("CLARABEL", max_threads=1, tol_gap_rel=1e-6)
    assert abs(problems[0].value / result.objective - 1) < 1e-5
    theirs = min(problem.solver_stats.solve_time for problem in problems)
    return h.versus(f"`{name}` by the interior-point method, 200×600", ours, "Clarabel", theirs)


def _imaging() -> Row:
    (_, y, _, image), mask, lam = instruments.camera(), instruments.camera_mask(), 0.002

    def theirs(steps: int) -> Array:
        W = pylops.signalprocessing.DWT2D(image.shape, wavelet="db4", level=4, dtype=complex)
        F = pylops.signalprocessing.FFT2D(image.shape, norm="ortho", engine="scipy")
        A = pylops.Restriction(image.size, np.flatnonzero(mask), dtype=complex) @ F @ W.H
        x = pylops.optimization.sparsity.fista(A, y, niter=steps, eps=2 * lam, alpha=1.0, tol=0)[0]
        return np.asarray(W.H @ x.ravel())

    def ours(steps: int) -> Array:
        W = csrec.Wavelet(image.shape, "db4", 4)
        A = csrec.PartialFourier(image.shape, mask, norm="ortho") @ W
        return np.asarray(W @ csrec.lasso(A, y, lam, max_iter=steps, workers=1).x)

    def fewest(solve: Callable[[int], Array]) -> Callable[[], Array]:
        steps = bisect.bisect(
            range(51), False, key=lambda i: instruments.psnr(solve(max(i, 1)), image) >= target
        )
        return lambda: solve(steps)

    target = instruments.psnr(theirs(50), image) - 0.05
    (mine, _), (peer, _) = h.race(fewest(ours), fewest(theirs))
    name = f"`lasso`, a photograph from 25% of k-space, to {target:.1f} dB"
    return h.versus(name, mine, "PyLops' FISTA", peer, floor=4, aim=15)


def _wavelet(shape: tuple[int, ...], dtype: type) -> Row:
    x, W = np.random.default_rng(0).random(shape).astype(dtype), csrec.Wavelet(shape, "db4", 3)
    mode = "periodization"
    (ours, _), (theirs, _) = h.race(
        lambda: W @ (W.H @ x.ravel()),
        lambda: pywt.waverecn(pywt.wavedecn(x, "db4", mode, 3), "db4", mode),
        seconds=0.5,
    )
    return h.versus(f"`Wavelet` and back, {shape}, {x.dtype}", ours, "PyWavelets", theirs, floor=2)


def synthetic() -> Iterator[Row]:
    yield from map(_lasso, "CF")
    yield from _basis_pursuits()
    yield _dantzig()
    yield from map(_last_resort, ("lasso", "basis_pursuit"))
    yield _imaging()
    for shape, dtype in (
        ((2**18,), float),
        ((512, 512), float),
        ((512, 512), complex),
        ((64,) * 3, float),
    ):
        yield _wavelet(shape, dtype)


def _blocks(data: Path) -> tuple[Row, Array]:
    camera = h.load(data, "spc_gaussian_blocks")
    basis, Y = csrec.DCT((33, 33)), camera["y_house"].T
    A, frequency = camera["phi"] @ basis, np.hypot(*np.indices((33, 33))).ravel()
    lam = 0.002 * np.abs(A.T @ Y).max()
    ((seconds, result),) = h.race(lambda: csrec.lasso(A, Y, lam, weights=frequency, workers=1))
    canvas = np.zeros((24, 33, 36, 33))
    canvas[camera["block_row"], :, camera["block_col"]] = (basis @ result.x).reshape(33, 33, -1).T
    detail = f"{np.sum(result.status == 'optimal')} optimal, in {h.show_time(seconds)}"
    picture = np.rot90(canvas.reshape(792, 1188))[198:462, 297:561]
    return Row("weighted `lasso`, 404 camera blocks as one batch", detail), picture


def _brain(data: Path) -> tuple[Row, Array, Array]:
    scan = h.load(data, "mri_sigpy_brain_8coil")
    mask, Y = scan["mask"], scan["kspace"][:, scan["mask"]].T
    W = csrec.Wavelet(mask.shape, "db4", 4)
    A = csrec.PartialFourier(mask.shape, mask, centered=True, norm="ortho") @ W
    lam = 0.002 * np.linalg.norm(A.H @ Y, axis=1).max()
    ((seconds, result),) = h.race(lambda: csrec.lasso(A, Y, lam, joint=True, rtol=1e-2, workers=1))
    pictures = [np.linalg.norm(W @ X, axis=1).reshape(mask.shape) for X in (A.H @ Y, result.x)]
    detail = f"{result[0].status} at a gap of 1% in {h.show_time(seconds)}"
    return Row("joint `lasso`, 8-coil brain from 12% of k-space", detail), pictures[0], pictures[1]


def _solved(scene: instruments.Scene) -> Array:
    lam = 1e-3 * instruments.largest_lam(scene.A, scene.y)
    return np.asarray(csrec.lasso(scene.A, scene.y, lam, rtol=1e-3).x)


def real(data: Path) -> Iterator[Row]:
    scenes = [instruments.cosy_rows(data, draw) for draw in range(7)]
    spectra = [_solved(scene) for scene in scenes]
    snrs = [scene.snr(x) for scene, x in zip(scenes, spectra, strict=True)]
    detail = f"the median of 7 draws, from {min(snrs):.1f} to {max(snrs):.1f} dB"
    yield Row("`lasso`, COSY from 40 of 128 rows", detail, np.median(snrs), " dB", 13)
    camera = instruments.hadamard_camera(data)
    x, floor = _solved(camera), 3e-3 * np.abs(spectra[0]).max()
    yield Row("`lasso`, Hadamard camera from 30%", "against all patterns", camera.snr(x), " dB")
    pictures = {
        "COSY: all rows": np.log(np.abs(scenes[0].truth) + floor),
        "COSY: 40 rows": np.log(np.abs(spectra[0]) + floor).reshape(128, -1),
        "Hadamard: all patterns": camera.truth,
        "Hadamard: 30%": (camera.basis @ x).reshape(32, 32),
    }
    row, pictures["Block camera"] = _blocks(data)
    yield row
    row, pictures["Brain: zero filling"], pictures["Brain: joint"] = _brain(data)
    yield row
    figure, axes = plt.subplots(2, 4, figsize=(16, 8), layout="constrained")
    for ax, (title, picture) in zip(axes.flat, pictures.items(), strict=False):
        ax.imshow(picture, cmap="gray", aspect="auto")
        ax.set_title(title)
    figure.savefig("instruments.png", dpi=80)
