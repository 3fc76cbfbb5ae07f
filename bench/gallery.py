"""Seeded problems on the matrices that people really have, from easy to impossible.

`draw(seed)` gives one. The tests run every solver over these, and so does the benchmark of truth.
"""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.integrate
import scipy.sparse
from harness import Array
from scipy.sparse.linalg import LinearOperator

import csrec

Rng: TypeAlias = np.random.Generator


class Design(NamedTuple):
    """A matrix, and the same map as a csrec operator if there is one."""

    matrix: Array
    operator: Any = None
    # Whether x is real although the matrix is complex.
    real_x: bool = False


def _of(operator: Any, real_x: bool = False) -> Design:
    return Design(operator @ np.eye(operator.shape[1]), operator, real_x)


def _wide(rng: Rng) -> tuple[int, int]:
    m = int(rng.integers(24, 72))
    return m, int(m * rng.uniform(1.5, 4))


def _gaussian(rng: Rng) -> Design:
    return Design(rng.standard_normal(_wide(rng)))


def _repeated_rows(rng: Rng) -> Design:
    A = _gaussian(rng).matrix
    rows = rng.permutation(np.r_[: len(A), rng.integers(len(A), size=len(A))])
    return Design(A[rows] * rng.choice([1, 1, -1, 2], (len(rows), 1)))


def _empty_rows(rng: Rng) -> Design:
    A = _gaussian(rng).matrix
    return Design(rng.permutation(np.vstack([A, np.zeros_like(A)])))


def _dependent_rows(rng: Rng) -> Design:
    A = _gaussian(rng).matrix
    return Design(rng.standard_normal((2 * len(A), len(A))) @ A)


def _symmetric_mask(rng: Rng) -> Design:
    n = int(rng.integers(80, 200))
    half = rng.choice(n // 2, n // 7, replace=False)
    return _of(csrec.PartialFourier(n, np.unique(np.r_[half, -half % n]), real=True), real_x=True)


def _coils(rng: Rng) -> Design:
    n, count = int(rng.integers(64, 128)), int(rng.integers(2, 5))
    F, place = csrec.PartialFourier(n, rng.choice(n, n // 7, replace=False)), np.linspace(0, 1, n)
    maps = [np.exp(-(((place - c) / 0.6) ** 2) + 2j * c * place) for c in rng.random(count)]
    return _of(csrec.vstack([F @ csrec.Diagonal(each) for each in maps]))


def _sparse_rows(rng: Rng) -> Design:
    m, n = _wide(rng)
    return Design(rng.standard_normal((m, n)) * (rng.random((m, n)) < rng.uniform(2, 8) / m))


def _local_rows(rng: Rng) -> Design:
    m, n = _wide(rng)
    near = np.abs(np.linspace(0, n, m)[:, None] - np.arange(n)) < rng.uniform(2, 12)
    return Design(near * rng.uniform(0.2, 1, (m, n)))


def _missing_samples(rng: Rng) -> Design:
    sampler = csrec.Subsample(128, rng.choice(128, rng.integers(40, 100), replace=False))
    return _of(sampler @ csrec.Wavelet(128, rng.choice(["haar", "db2"]).item()))


def _tall(rng: Rng) -> Design:
    n = int(rng.integers(5, 50))
    return Design(rng.standard_normal((int(n * rng.uniform(1.1, 5)) + 1, n)))


def _square(rng: Rng) -> Design:
    n = int(rng.integers(4, 60))
    return Design(rng.standard_normal((n, n)))


def _basis(rng: Rng) -> Design:
    return _of([csrec.DCT(96), csrec.Wavelet(128, "haar")][rng.integers(2)])


def monomials(points: Array, degree: int) -> Array:
    """A column for each product of at most `degree` of the columns of `points`."""
    choose, variables = itertools.combinations_with_replacement, range(points.shape[1])
    terms = [term for size in range(degree + 1) for term in choose(variables, size)]
    return np.column_stack([points[:, list(term)].prod(axis=1) for term in terms])


@functools.cache
def lorenz(count: int = 600, duration: float = 12.0) -> Array:
    def velocity(_: float, p: Array) -> list[float]:
        return [10 * (p[1] - p[0]), p[0] * (28 - p[2]) - p[1], p[0] * p[1] - 8 / 3 * p[2]]

    times = np.linspace(0, duration, count)
    path = scipy.integrate.solve_ivp(velocity, (0, duration), [-8, 7, 27], t_eval=times, rtol=1e-9)
    return np.asarray(path.y.T)


def _polynomials(rng: Rng) -> Design:
    m, kind = int(rng.integers(60, 300)), rng.integers(3)
    if kind == 0:
        return Design(
            monomials(lorenz()[rng.choice(600, m, replace=False)], int(rng.integers(3, 6)))
        )
    if kind == 1:
        return Design(monomials(rng.uniform(0, 3, (m, 1)), int(rng.integers(6, 12))))
    return Design(monomials(rng.uniform(-1, 2, (m // 4, 4)), 4))


def _exponentials(rng: Rng) -> Design:
    m, n = _wide(rng)
    return Design(np.exp(-np.outer(np.linspace(0, 5, m), np.geomspace(0.05, 20, n // 3))))


def _oversampled_fourier(rng: Rng) -> Design:
    m, factor = int(rng.integers(20, 48)), int(rng.integers(2, 6))
    times = rng.choice(48, m, replace=False)
    return _of(csrec.PartialFourier(48 * factor, times, inverse=True))


def _pulses(rng: Rng) -> Design:
    m, n = _wide(rng)
    apart = np.linspace(0, n, m)[:, None] - np.arange(n)
    return Design(np.exp(-0.5 * (apart / (rng.uniform(0.7, 2) * n / m)) ** 2))


def uncentred_features(rng: Rng, m: int, n: int) -> Array:
    """Correlated, far from zero on average, of very different scales, and the first constant."""
    features = rng.standard_normal((m, n)) + 2 * rng.standard_normal((m, 1)) + rng.uniform(0, 30, n)
    features[:, 0] = 1
    return np.asarray(features * 10 ** rng.uniform(-2, 3, n))


def _uncentred(rng: Rng) -> Design:
    m, n = _wide(rng)
    return Design(uncentred_features(rng, *((m, n) if rng.random() < 0.5 else (n, m // 2))))


def _zeros_and_ones(rng: Rng) -> Design:
    return Design((rng.random(_wide(rng)) < rng.choice([0.1, 0.5])).astype(float))


FAMILIES: dict[str, Callable[[Rng], Design]] = {
    function.__name__.strip("_").replace("_", " "): function
    for function in (
        *(_gaussian, _repeated_rows, _empty_rows, _dependent_rows, _symmetric_mask, _coils),
        *(_sparse_rows, _local_rows, _missing_samples, _tall, _square, _basis, _polynomials),
        *(_exponentials, _oversampled_fourier, _pulses, _uncentred, _zeros_and_ones),
    )
}
FORMS = ("array", "sparse", "foreign", "operator")


@dataclass(frozen=True)
class Case:
    """y = matrix @ x + noise. Solvers are given `A`, which is the matrix in some `form`."""

    family: str
    form: str
    A: Any
    matrix: Array
    x: Array
    y: Array
    # The norm of the noise, and the number of entries of x that matter.
    noise: float
    k: int
    nonneg: bool

    def error(self, x: Array) -> float:
        return float(np.linalg.norm(x - self.x) / np.linalg.norm(self.x))

    def __str__(self) -> str:
        m, n = self.matrix.shape
        level = self.noise / np.linalg.norm(self.y)
        signs = ", nonneg" if self.nonneg else ""
        return f"{self.family}, {self.form}, {m}×{n}, k = {self.k}, noise {level:.0e}{signs}"


def _signal(rng: Rng, n: int, k: int, is_complex: bool, nonneg: bool) -> Array:
    values = rng.standard_normal(n) + (1j * rng.standard_normal(n) if is_complex else 0)
    kind = rng.choice(["gaussian", "flat", "compressible"], p=[0.45, 0.4, 0.15])
    if kind != "gaussian":
        values *= rng.uniform(1, 2, n) / np.abs(values)
    rank = np.arange(1.0, n + 1)
    values *= rank ** -rng.uniform(1, 2) if kind == "compressible" else rank <= k
    return rng.permutation(np.abs(values) if nonneg else values)


def _in_form(form: str, matrix: Array) -> Any:
    if form == "foreign":
        return LinearOperator(matrix.shape, matrix.dot, matrix.conj().T.dot, dtype=matrix.dtype)
    return scipy.sparse.csr_array(matrix) if form == "sparse" else matrix


def draw(seed: int) -> Case:
    """Consecutive seeds go through the families, and then through the forms."""
    rng, family = np.random.default_rng([seed, 1]), list(FAMILIES)[seed % len(FAMILIES)]
    design, form = FAMILIES[family](rng), FORMS[seed // len(FAMILIES) % len(FORMS)]
    matrix, nonneg = design.matrix, bool(rng.random() < 0.3)
    if form == "operator" and design.operator is None:
        form = "array"
    if design.real_x and form != "operator":  # only an operator can say that x is real
        matrix = np.vstack([matrix.real, matrix.imag])
    lengths = np.linalg.norm(matrix, axis=0)
    lengths = np.where(lengths > 1e-12 * lengths.max(), lengths, lengths.max())
    rank = np.linalg.matrix_rank(matrix / lengths, 1e-8)
    k = max(1, round(rank * rng.choice([0.05, 0.1, 0.15, 0.25, 0.4, 0.7, 1])))
    is_complex = np.iscomplexobj(matrix) and not design.real_x and not nonneg
    x = _signal(rng, len(lengths), k, is_complex, nonneg)
    if family in ("polynomials", "uncentred"):  # each term matters, whatever its units
        x = x / lengths
    y, level = matrix @ x, rng.choice([0, 0, 0, 0, 1e-4, 1e-2, 0.1])
    noise = rng.standard_normal((len(y), 2)) @ [1, 1j if np.iscomplexobj(y) else 0]
    noise *= level * np.linalg.norm(y) / np.linalg.norm(noise)
    if not y.any():  # all of x fell on empty columns
        return draw(seed + 1_000_003 * len(FAMILIES) * len(FORMS))
    A = design.operator if form == "operator" else _in_form(form, matrix)
    return Case(family, form, A, matrix, x, y + noise, float(np.linalg.norm(noise)), k, nonneg)
