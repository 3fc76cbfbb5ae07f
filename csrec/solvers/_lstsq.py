"""Least squares on a support, in whichever form costs least."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from csrec._core import blas, lstsq, rows
from csrec._core.rows import norms
from csrec._types import Array, DType, is_single
from csrec.solvers._system import System

METHODS = ("auto", "cg", "richardson", "direct")

# (p, out, active): out = A_S^H A_S p on the active rows.
Normal: TypeAlias = Callable[[Array, Array, Array], None]
Form: TypeAlias = Literal["gram", "columns", "operator"]

# "auto" gives a Gram block or a set of columns the larger of these: bytes, and signal lengths.
_MOST_BYTES, _MOST_SIGNALS = 1 << 27, 6
# Signals are solved in groups whose blocks stay in cache from one step to the next.
_GROUP_BYTES = 1 << 22
# Measured costs, in multiply-adds of a cached GEMV: gathering a Gram entry, a multiply-add
# inside level-3 BLAS, and Python's share of one iterative step.
_GATHER, _LEVEL3, _STEP = 4.0, 0.5, 20_000
# An iteration that has not converged by now will not: rounding has taken over.
_MOST_STEPS = 1000
# Columns are gathered in single precision for a solve that stops at this relative gradient.
_SINGLE_FLOOR = 1e-3
# Measured: a Gram block this wide is gathered twice as fast if its atoms are in ascending order.
_SORTED_FROM = 1024


def gradient_floor(values: Array) -> float:
    """The relative gradient that counts as zero, in the precision of `values`."""
    return 2e-7 if is_single(values.dtype) else 1e-13


@dataclass(slots=True)
class Equations:
    """A_S^H A_S x = rhs for a block, where rhs = A_S^H b and energy = ‖b‖².

    An iteration ends when ‖A_S^H r‖ ≤ max(rtol · ‖r‖, floor · ‖b‖), for r = b − A_S x.
    """

    index: Array
    rhs: Array
    energy: Array
    rtol: float
    floor: float
    start: Array | None = None
    # A hint that r will vanish, so that only the floor will end the iteration.
    likely_exact: bool = False

    def __getitem__(self, some: Array | slice) -> "Equations":
        start = None if self.start is None else self.start[some]
        return replace(
            self, index=self.index[some], rhs=self.rhs[some], energy=self.energy[some], start=start
        )

    def ordered(self, order: Array) -> "Equations":
        """With the atoms of each row in that order."""
        index, rhs = (np.take_along_axis(each, order, 1) for each in (self.index, self.rhs))
        start = None if self.start is None else np.take_along_axis(self.start, order, 1)
        return replace(self, index=index, rhs=rhs, start=start)


class LeastSquares:
    """Solves `Equations` in the precision of their right-hand side."""

    def __init__(
        self, system: System, method: str = "auto", steps: int | None = None, fold: bool = True
    ) -> None:
        """`fold` gives the weight of parallel columns to one of them, as a direct solve does."""
        self.system, self.method, self.steps, self.fold = system, method, steps, fold
        if method == "auto" and steps is not None:
            self.method = "cg"

    def solve(self, equations: Equations) -> Array:
        width = equations.index.shape[1]
        if width == 0:
            return equations.rhs
        form, budget = self._plan(equations)
        if form == "gram" and budget != 0 and width >= _SORTED_FROM:
            order = np.argsort(equations.index.view(np.uintp), axis=1, kind="stable")
            x = np.empty_like(equations.rhs)
            np.put_along_axis(x, order, self._solve(equations.ordered(order), form, budget), 1)
            return x
        return self._solve(equations, form, budget)

    def _solve(self, equations: Equations, form: Form, budget: int | None) -> Array:
        count, width = equations.index.shape
        length = {"gram": width, "columns": self.system.shape[0], "operator": 0}[form]
        size = max(1, _GROUP_BYTES // max(1, width * length * equations.rhs.itemsize))
        if count <= size:
            return self._solve_group(equations, form, budget)
        groups = (equations[first : first + size] for first in range(0, count, size))
        return np.concatenate([self._solve_group(group, form, budget) for group in groups])

    def _plan(self, equations: Equations) -> tuple[Form, int | None]:
        """The cheapest form, and the steps after which a direct solve would have cost less."""
        engine, (m, n) = self.system.engine, self.system.shape
        K, itemsize = equations.index.shape[1], equations.rhs.itemsize
        room = max(_MOST_BYTES, _MOST_SIGNALS * n * self.system.dtype.itemsize)
        # Near-orthogonal columns shrink the error by about sqrt(K / m) a step.
        accuracy = equations.floor if equations.likely_exact else equations.rtol or equations.floor
        steps = self.steps or 2 + 2 * math.log(accuracy) / math.log(min(K / m, 0.98))
        product = engine.cost * (K / n if engine.has_columns else 1)
        # (set-up, one step) for each form
        costs: dict[Form, tuple[float, float]] = {"operator": (0, 2.5 * product)}
        gather = 2 * K * m + (0 if engine.has_columns else K * engine.cost)
        factor = gather + _LEVEL3 * K * K * m / 2
        if engine.explicit:  # its columns are best read once
            costs["operator"] = (0, 2 * gather)
            if K * m * itemsize <= room:
                costs["columns"] = (gather, 2 * K * m)
        fits = K * K * itemsize <= room
        if fits and self.system.gram(equations.rhs.dtype) is not None:
            factor = _GATHER * K * K / 2
            costs["gram"] = (factor, 0.7 * K * K)
            direct_form: Form = "gram"
        else:
            direct_form, fits = "columns", fits and K * m * itemsize <= room
        if self.method == "direct":
            return direct_form, 0
        form = min(costs, key=lambda f: costs[f][0] + steps * costs[f][1])
        if self.method != "auto" or not fits:
            return form, None
        budget = (factor + _LEVEL3 * K**3 / 6 - costs[form][0]) / (costs[form][1] + _STEP)
        return (direct_form, 0) if budget <= steps else (form, math.ceil(max(budget, 2 * steps)))

    def _solve_group(self, equations: Equations, form: Form, budget: int | None) -> Array:
        self.system.work.checkpoint()
        if budget == 0:
            return self._direct(equations)
        system, given = self.system, equations
        if form == "columns" and equations.floor >= _SINGLE_FLOOR and equations.start is None:
            equations = replace(given, rhs=given.rhs.astype(system.low_dtype, copy=False))
        normal = self._normal(equations.index, equations.rhs.dtype, form)
        steps, conjugate = budget or self.steps or _MOST_STEPS, self.method != "richardson"
        x, active = iterate(equations, normal, steps, conjugate, self.system.work.checkpoint)
        if self.fold and not system.engine.distinct_columns():
            _fold_copies(x, equations, normal)
        x = x.astype(given.rhs.dtype, copy=False)
        if budget is not None:  # columns that are far from orthogonal have not converged
            for b in active.nonzero()[0]:
                x[b] = self._direct(given[b : b + 1])[0]
        return x

    def _direct(self, equations: Equations) -> Array:
        return lstsq.direct(self.gram(equations.index, equations.rhs.dtype), equations.rhs)

    def gram(self, index: Array, dtype: DType) -> Array:
        """The lower triangles of A_S^H A_S, in scratch."""
        out = self.system.work.array("gram", (*index.shape, index.shape[1]), dtype)
        source = self.system.gram(dtype)
        if source is None:
            blas.gram(self.system.columns(index, dtype), out)
        else:
            source.block(index, index, out, True)
        return out

    def _normal(self, index: Array, dtype: DType, form: Form) -> Normal:
        if form == "gram":
            G = self.gram(index, dtype)
            return lambda p, out, active: lstsq.gram_product(G, p, out, active)
        if form == "columns":
            atoms = self.system.columns(index, dtype)
            return lambda p, out, active: lstsq.column_product(atoms, p, out, active)

        def normal(p: Array, out: Array, active: Array) -> None:
            some = np.flatnonzero(active)
            if some.size:
                out[some] = self.system.normal(index[some], p[some])

        return normal


def iterate(
    equations: Equations,
    normal: Normal,
    steps: int,
    conjugate: bool,
    checkpoint: Callable[[], None] = lambda: None,
) -> tuple[Array, Array]:
    """CG or Richardson from the warm start: (x, which rows have not converged)."""
    rhs, energy = equations.rhs, equations.energy.copy()
    floor, rtol = equations.floor * np.sqrt(energy), equations.rtol
    gradient, x, image = rhs.copy(), np.zeros(rhs.shape, rhs.dtype), np.zeros(rhs.shape, rhs.dtype)
    if equations.start is not None:
        x[...] = equations.start
        normal(x, image, np.ones(len(x), np.uint8))
        gradient -= image
        energy -= rows.inner(x, rhs + gradient)
    # What is left of the energy is known only to the rounding of what was subtracted.
    energy -= 100 * np.finfo(rhs.dtype).eps * equations.energy
    p, active = gradient.copy(), (norms(gradient) > floor).view(np.uint8)
    for _ in range(steps):
        checkpoint()
        normal(p, image, active)
        if not lstsq.descend(x, gradient, p, image, energy, floor, rtol, active, conjugate):
            break
    return x, active


def _fold_copies(x: Array, equations: Equations, normal: Normal) -> None:
    """An iteration shares a weight among parallel columns; give it all to the first of them.

    Parallel columns of one length have products of equal magnitude with every vector. The
    right-hand side and the update cost nothing to compare, and random vectors settle it.
    """
    update = x if equations.start is None else x - equations.start
    marks = [np.abs(update), np.abs(equations.rhs)]
    if not _neighbours_tie(marks)[1].any():
        return
    for probe in np.random.default_rng(0).standard_normal((2, x.shape[1])):
        image = np.zeros_like(x)
        normal((probe * (equations.index >= 0)).astype(x.dtype), image, np.ones(len(x), np.uint8))
        marks.insert(0, np.abs(image))
    order, tied = _neighbours_tie(marks)
    for b, place in zip(*np.nonzero(tied), strict=True):
        first, copy = sorted(order[b, place : place + 2])
        x[b, first] += x[b, copy] * np.conj(image[b, copy] / image[b, first])
        x[b, copy] = 0
        order[b, place + 1] = first


def _neighbours_tie(marks: list[Array]) -> tuple[Array, Array]:
    """The order that sorts the first mark, and where neighbours in it agree on every mark."""
    order = np.argsort(marks[0], axis=1)
    flat = order + order.shape[1] * np.arange(len(order))[:, None]
    slack = 30 * np.finfo(marks[0].dtype).eps
    tied = marks[0].ravel()[flat[:, :-1]] > 0
    for mark in marks:
        ranked = mark.ravel()[flat]
        scale = ranked[:, 1:] + mark.sum(axis=1, keepdims=True) / mark.shape[1]
        tied &= np.abs(ranked[:, 1:] - ranked[:, :-1]) <= slack * scale
    return order, tied
