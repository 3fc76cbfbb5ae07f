"""`recover`'s cases for the table of truth: real tables, recordings and pictures, crossed with real
patterns of sampling and kinds of noise."""

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import harness as h
import numpy as np
import pictures
import pywt
from harness import Array
from judging import Judged, judge

import csrec

Rng: TypeAlias = np.random.Generator

NOISES = ("none", "white", "growing", "wild", "stated")
_TABLES = ("diabetes", "gasoline", "bardet", "college", "ames", "riboflavin")
# The noise in a recording or a picture, as a share of the spread of its measurements.
_INSTRUMENT_NOISE = (0.01, 0.03, 0.1)
# That in a table, where it leaves R² between 0.99 and 0.43.
_TABLE_NOISE = (0.1, 0.5, 1.15)
# The samples in a window of a recording, and the side of a picture.
_WINDOW, _SIDE = 1024, 64


class Scene(NamedTuple):
    A: Any
    x: Array
    levels: tuple[float, ...] = _INSTRUMENT_NOISE


class Case(NamedTuple):
    family: str
    name: str
    A: Any
    x: Array
    y: Array
    # What the caller tells `recover`.
    options: dict[str, Any]
    # y without its wild readings.
    tame: Array


def _table(data: Path, name: str, coefficients: str, rng: Rng) -> Scene:
    """Standardised features. Fitted coefficients are the lasso's for the table's own target."""
    tables = h.load(data, "regression_tables")
    X, target = (tables[f"{name}_{part}"].astype(float) for part in "Xy")
    X = X[:, X.std(axis=0) > 0]
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    if coefficients == "fitted":
        lam = rng.uniform(0.03, 0.15) * np.abs(X.T @ target).max()
        return Scene(X, csrec.lasso(X, target - target.mean(), lam).x, _TABLE_NOISE)
    x, k = np.zeros(X.shape[1]), int(rng.integers(3, 9))
    x[rng.choice(len(x), k, replace=False)] = rng.choice([-1, 1], k) * rng.uniform(0.5, 2, k)
    return Scene(X, x, _TABLE_NOISE)


def _weak_regression(rng: Rng) -> Scene:
    return Scene(rng.standard_normal((600, 17)), rng.standard_normal(17), _TABLE_NOISE[-1:])


def _recording(data: Path | None, name: str, sampling: str, rng: Rng) -> Scene:
    basis: Any = csrec.Wavelet(_WINDOW, "db4")
    if data is None:
        whole = pywt.data.ecg().astype(float)
    elif name == "ECG":
        whole = (h.load(data, "ecg_mitbih_100")["adc"][:, 0] - 1024) / 200
    else:
        whole, basis = h.load(data, "audio_trumpet")["x"][4000:120_000], csrec.DCT(_WINDOW)
    signal = whole[rng.integers(len(whole) - _WINDOW + 1) :][:_WINDOW].astype(float)
    if sampling == "Gaussian":
        sensing: Any = csrec.ensembles.gaussian(int(0.3 * _WINDOW), _WINDOW, rng=rng)
    elif sampling == "scattered":
        sensing = csrec.Subsample(_WINDOW, rng.random(_WINDOW) < 0.4)
    else:  # packets of one length were lost
        length = int(rng.choice([8, 16, 32]))
        lost = rng.permutation(_WINDOW // length) < 0.2 * _WINDOW / length
        sensing = csrec.Subsample(_WINDOW, ~lost.repeat(length))
    return Scene(sensing @ basis, basis.H @ signal)


def _picture(names: tuple[str, ...], sampling: str, rng: Rng) -> Scene:
    name, shape = str(rng.choice(names)), (_SIDE, _SIDE)
    if sampling in pictures.SAMPLINGS:
        picture = pictures.measure(name, sampling, _SIDE)
        return Scene(picture.A, picture.x)
    kept = np.broadcast_to(rng.random((_SIDE, _SIDE if sampling == "pixels" else 1)) < 0.5, shape)
    basis = csrec.DCT(shape)
    return Scene(csrec.Subsample(shape, kept) @ basis, basis.H @ pictures.load(name, _SIDE).ravel())


def _block(data: Path, names: tuple[str, ...], rng: Rng) -> Scene:
    """A block of a picture behind the matrix of an optical camera."""
    (top, left), basis = rng.integers(128 - 33, size=2), csrec.DCT((33, 33))
    block = pictures.load(str(rng.choice(names)), 128)[top : top + 33, left : left + 33]
    sensing = h.load(data, "spc_gaussian_blocks")["phi"].astype(float)
    return Scene(sensing @ basis, basis.H @ block.ravel())


def _scenes(
    data: Path | None, names: tuple[str, ...]
) -> Iterator[tuple[str, str, Callable[[Rng], Scene]]]:
    yield "tables", "Gaussian 600×17", _weak_regression
    for name, kind in itertools.product(_TABLES, ("planted", "fitted")):
        if data is not None:
            yield "tables", f"{name}, {kind}", partial(_table, data, name, kind)
    for name in ("ECG",) if data is None else ("ECG", "trumpet"):
        for sampling in "Gaussian", "scattered", "dropouts":
            yield "recordings", f"{name}, {sampling}", partial(_recording, data, name, sampling)
    for sampling in *pictures.SAMPLINGS, "pixels", "rows":
        yield "coefficients of pictures", sampling, partial(_picture, names, sampling)
    if data is not None:
        yield "coefficients of pictures", "block camera", partial(_block, data, names)


def _measured(family: str, name: str, scene: Scene, noise: str, rng: Rng) -> Case:
    clean = scene.A @ scene.x
    m, is_complex = len(clean), np.iscomplexobj(clean)
    # A few low frequencies hold nearly all the energy of a picture, and do not set its noise.
    spread = np.quantile(np.abs(clean - clean.mean()), 0.9) / 1.645
    level, shape = float(rng.choice(scene.levels)), np.ones(m)
    if noise == "none" or (noise == "wild" and rng.random() < 0.3):
        level = 0.0
    elif noise == "growing":
        height = np.abs(clean) if is_complex else clean - clean.min()
        shape = np.sqrt(height + 0.02 * height.mean())
    elif noise == "stated":
        shape = rng.lognormal(0, 1, m)
    draws = rng.standard_normal((m, 2)) @ ([0.5**0.5, 0.5**0.5 * 1j] if is_complex else [1, 0])
    tame = clean + level * spread * shape / np.sqrt(np.mean(shape**2)) * draws
    y = tame.copy()
    if noise == "wild":
        wild = rng.choice(m, max(m // 100, 1), replace=False)
        y[wild] += spread * rng.choice([-1, 1], len(wild)) * rng.uniform(10, 30, len(wild))
    options = {"uncertainty": shape} if noise == "stated" else {}
    return Case(family, f"{name}, {noise} {level:g}", scene.A, scene.x, y, options, tame)


def problems(data: Path | None, seed: int = 0) -> Iterator[Case]:
    """Seed 0 is reported. The others, which take other pictures, are for choosing constants."""
    scenes = _scenes(data, pictures.FOR_TUNING if seed else pictures.REPORTED)
    for (family, name, draw), noise in itertools.product(scenes, NOISES):
        rng = np.random.default_rng([seed, *f"{name} {noise}".encode()])
        yield _measured(family, name, draw(rng), noise, rng)


def cases(data: Path | None) -> Iterator[Judged]:
    for case in problems(data):
        call = partial(csrec.recover, case.A, case.y, workers=1, **case.options)
        yield judge(case.family, case.name, call, case.x)
