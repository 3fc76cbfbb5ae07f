"""Least squares on a support, in whichever form costs least."""

import math
from dataclasses import replace
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from csrec._core.linalg import blas, normal_equations
from csrec._runtime import costs
from csrec._runtime.types import Array, DType
from csrec.operators._base import krylov
from csrec.operators._base.krylov import Equations, Hermitian
from csrec.solvers._base.system import System

METHODS = ("auto", "cg", "richardson", "direct")

# How products with A_S^H A_S are taken: on its entries, on the columns A_S, or through A.
Form: TypeAlias = Literal["gram", "columns", "operator"]

# "auto" lets a Gram submatrix or a set of columns take this many bytes, which is little to spare.
_MAX_BYTES = 1 << 27
# A long signal's solve already holds several vectors of length n, so it may take as many again.
_MAX_SIGNAL_LENGTHS = 6
# Signals are solved a few at a time, so that their matrices stay in cache from step to step.
CACHED_BYTES = 1 << 22
# Columns are gathered in single precision for a solve that stops at this relative gradient.
_SINGLE_FLOOR = 1e-3
# Conjugate gradients that have not converged by now will not: rounding has taken over.
_MAX_CG_STEPS = 1000


class _Price(NamedTuple):
    set_up: float
    step: float


class _Plan(NamedTuple):
    form: Form
    # The steps after which a direct solve takes over: 0 for at once, and None for never.
    budget: int | None


class LeastSquares:
    """Solves A_S^H A_S x = rhs for a support S in each row, in the precision of rhs."""

    def __init__(
        self, system: System, method: str = "auto", steps: int | None = None, fold: bool = True
    ) -> None:
        """`fold` gives the weight of parallel columns to one of them, as a direct solve does."""
        self.system, self.method, self.steps, self.fold = system, method, steps, fold
        # The least of the `pivots` in any factorisation so far.
        self.least_pivot = 1.0
        if method == "auto" and steps is not None:
            self.method = "cg"

    def solve(self, index: Array, equations: Equations) -> Array:
        if index.shape[1] == 0:
            return equations.rhs
        plan = self._plan(index.shape[1], equations)
        if plan.form == "gram" and plan.budget != 0 and index.shape[1] >= costs.SORTED_GRAM_FROM:
            order = np.argsort(index.view(np.uintp), axis=1, kind="stable")
            ascending, x = np.take_along_axis(index, order, 1), np.empty_like(equations.rhs)
            np.put_along_axis(x, order, self._solve(ascending, equations.ordered(order), plan), 1)
            return x
        return self._solve(index, equations, plan)

    def _solve(self, index: Array, equations: Equations, plan: _Plan) -> Array:
        count, width = index.shape
        length = {"gram": width, "columns": self.system.shape[0], "operator": 0}[plan.form]
        size = max(1, CACHED_BYTES // max(1, width * length * equations.rhs.itemsize))
        if count <= size:
            return self._solve_together(index, equations, plan)
        few = (slice(first, first + size) for first in range(0, count, size))
        return np.concatenate([self._solve_together(index[f], equations[f], plan) for f in few])

    def _plan(self, K: int, equations: Equations) -> _Plan:
        """The cheapest way to solve on K atoms."""
        engine, (m, n), itemsize = self.system.engine, self.system.shape, equations.rhs.itemsize
        room = max(_MAX_BYTES, _MAX_SIGNAL_LENGTHS * n * self.system.dtype.itemsize)
        gather = 2 * K * m + (0 if engine.has_columns else K * engine.cost)
        gram_fits, columns_fit = K * K * itemsize <= room, K * m * itemsize <= room
        has_gram = gram_fits and self.system.gram(equations.rhs.dtype) is not None
        forming = (
            costs.GRAM_GATHER * K * K / 2 if has_gram else gather + costs.LEVEL3 * K * K * m / 2
        )
        direct = _Plan("gram" if has_gram else "columns", 0)
        direct_price = forming + costs.LEVEL3 * K**3 / 6
        may_choose = self.method == "auto" and (has_gram or (gram_fits and columns_fit))
        # No iteration takes fewer than two steps.
        if self.method == "direct" or (may_choose and direct_price <= 2 * costs.CG_STEP):
            return direct
        product = 2.5 * engine.cost * (K / n if engine.has_columns else 1)
        # The columns of an explicit matrix are best read once.
        prices: dict[Form, _Price] = {
            "operator": _Price(0, 2 * gather if engine.explicit else product)
        }
        if engine.explicit and columns_fit:
            prices["columns"] = _Price(gather, 2 * K * m)
        if has_gram:
            prices["gram"] = _Price(forming, 0.7 * K * K)
        # Near-orthogonal columns shrink the error by about sqrt(K / m) a step.
        accuracy = equations.floor if equations.likely_exact else equations.rtol or equations.floor
        steps = self.steps or 2 + 2 * math.log(accuracy) / math.log(min(K / m, 0.98))
        form = min(prices, key=lambda each: prices[each].set_up + steps * prices[each].step)
        if not may_choose:
            return _Plan(form, None)
        budget = (direct_price - prices[form].set_up) / (prices[form].step + costs.CG_STEP)
        return direct if budget <= steps else _Plan(form, math.ceil(max(budget, 2 * steps)))

    def _solve_together(self, index: Array, equations: Equations, plan: _Plan) -> Array:
        system, rhs = self.system, equations.rhs
        system.work.checkpoint()
        if plan.budget == 0:
            return self._direct(index, rhs)
        if plan.form == "columns" and equations.floor >= _SINGLE_FLOOR and equations.start is None:
            equations = replace(equations, rhs=rhs.astype(system.low_dtype, copy=False))
        normal = self._normal(index, equations.rhs.dtype, plan.form)
        steps, conjugate = plan.budget or self.steps or _MAX_CG_STEPS, self.method != "richardson"
        x, unconverged = krylov.iterate(normal, equations, steps, system.work.checkpoint, conjugate)
        if self.fold and not system.engine.distinct_columns():
            _fold_copies(x, index, equations, normal)
        x = x.astype(rhs.dtype, copy=False)
        if plan.budget is not None:  # columns that are far from orthogonal have not converged
            for b in unconverged.nonzero()[0]:
                x[b] = self._direct(index[b : b + 1], rhs[b : b + 1])[0]
        return x

    def _direct(self, index: Array, rhs: Array) -> Array:
        x, pivots = normal_equations.direct(self.gram(index, rhs.dtype), rhs, costs.LAPACK_FROM)
        self.least_pivot = min(self.least_pivot, pivots[pivots.argmin()])
        return x

    def pivots(self, index: Array) -> Array:
        """For each support, the least squared sine between an atom and those before it."""
        zeros = np.zeros(index.shape, self.system.dtype)
        return normal_equations.direct(self.gram(index, zeros.dtype), zeros, costs.LAPACK_FROM)[1]

    def gram(self, index: Array, dtype: DType) -> Array:
        """The lower triangles of A_S^H A_S, in scratch."""
        out = self.system.work.array("gram", (*index.shape, index.shape[1]), dtype)
        source = self.system.gram(dtype)
        if source is None:
            blas.gram(self.system.columns(index, dtype), out)
        else:
            source.submatrix(index, index, out, True)
        return out

    def _normal(self, index: Array, dtype: DType, form: Form) -> Hermitian:
        if form == "gram":
            G = self.gram(index, dtype)
            return lambda p, out, active: normal_equations.gram_product(G, p, out, active)
        if form == "columns":
            atoms = self.system.columns(index, dtype)
            return lambda p, out, active: normal_equations.column_product(atoms, p, out, active)

        def normal(p: Array, out: Array, active: Array) -> None:
            some = np.flatnonzero(active)
            if some.size:
                out[some] = self.system.normal_on(index[some], p[some])

        return normal


def _fold_copies(x: Array, index: Array, equations: Equations, normal: Hermitian) -> None:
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
        normal((probe * (index >= 0)).astype(x.dtype), image, np.ones(len(x), np.uint8))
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
