"""Solving on a small matrix in one kernel call, and passing on what that does not settle."""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import numpy as np

from csrec._core.whole import whole_solve
from csrec._core.whole.unit_atoms import UnitAtoms
from csrec._core.whole.whole_solve import Recipe
from csrec._results.recovery import RUNNING, Recovery, Summary
from csrec._results.storage import Compressed, smallest
from csrec._runtime import costs, memory
from csrec._runtime.progress import bar
from csrec._runtime.threads import count_workers, limit_blas, run_all
from csrec._runtime.types import FLOAT32, FLOAT64, Array, DType, as_single
from csrec.operators._algebra.operator import Operator
from csrec.operators._matrix.dense import GRAM_BYTES, MatrixEngine
from csrec.operators._matrix.stored_gram import StoredGram
from csrec.solvers._base.driver import General, Part, completed
from csrec.solvers._base.options import Options
from csrec.solvers._base.problem import Problem

F = TypeVar("F", bound=Callable[..., Recovery])
# From A's shape and a solver's other arguments. None means that the kernel does not apply.
RecipeFor: TypeAlias = Callable[..., Recipe | None]

# The most entries of a matrix that is copied for the sake of its Gram matrix.
_MOST_ENTRIES = 1 << 24
# A block takes about this many multiply-adds, so that Ctrl-C is prompt, and has at most the second
# number of signals. A batch is cut into at least the third where it can be.
_SLICE, _LARGEST_BLOCK, _SPREAD = 1 << 29, 2048, 8
# A batch is over before threads could help if Aᴴy takes at most this many multiply-adds.
_BRIEF = 1 << 20
_DTYPES = frozenset(np.dtype(code) for code in "fdFD")


def _result(found: Any, n: int, batch: bool) -> Recovery:
    entries, (norm, n_iter, code), (objective, gap) = found
    summary = Summary(norm, n_iter, code, None, None, objective, gap)
    stored = Compressed(n, *entries)
    return Recovery(smallest(stored) if batch else stored, summary, batch)


def _suits_a_few(entries: int, recipe: Recipe) -> bool:
    """Without a Gram matrix each atom costs a product, which the general solvers share."""
    return entries <= (costs.WHOLE_CONVEX_ENTRIES if recipe.convex else costs.WHOLE_GREEDY_ENTRIES)


def _atoms_of(engine: MatrixEngine, dtype: DType) -> UnitAtoms:
    return engine.kept(
        ("unit atoms", dtype), lambda: UnitAtoms(engine.matrix.astype(dtype, copy=False))
    )


def _repays_a_table(recipe: Recipe, count: int, n: int) -> bool:
    return count > 1 and count * recipe.usual_atoms >= costs.GRAM_SHARE * n


def _small_batch(atoms: UnitAtoms, recipe: Recipe, y: Array) -> Recovery | None:
    if not atoms.usable:
        return None
    rows = atoms.single_rows() if recipe.always_rough else atoms.rows
    with limit_blas(1):
        tabled = _repays_a_table(recipe, y.shape[1], len(rows)) and len(rows) ** 2 <= _BRIEF
        found = whole_solve.solve(atoms, recipe, y.T, rows.conj() @ rows.T if tabled else None)
    return _result(found, len(rows), True) if found and found[1][2].min() >= 0 else None


def shortcut(recipe_for: RecipeFor) -> Callable[[F], F]:
    """Let a small problem go straight to the kernel, if it is given only those arguments that
    `recipe_for` takes. The solver itself reports any error."""

    @functools.lru_cache(maxsize=64, typed=True)
    def recipe_of(shape: tuple[int, int], *given: Any, workers: Any = 1, **options: Any) -> Any:
        count_workers(workers)
        recipe = recipe_for(shape, *given, **options)
        return recipe if recipe and _suits_a_few(shape[0] * shape[1], recipe) else None

    def attempt(
        A: Any, y: Array, given: tuple[Any, ...], options: dict[str, Any]
    ) -> Recovery | None:
        raw = type(A) is np.ndarray
        engine = None if raw else A._engine if isinstance(A, Operator) else None
        matrix = A if raw else engine.matrix if type(engine) is MatrixEngine else None
        if matrix is None or matrix.ndim != 2 or matrix.dtype != y.dtype or not matrix.size:
            return None
        try:
            recipe = recipe_of(matrix.shape, *given, **options)
        except (TypeError, ValueError):
            return None
        if recipe is None or y.dtype not in _DTYPES or (recipe.real_only and y.dtype.kind == "c"):
            return None
        if y.ndim == 2 and not 0 < y.size * matrix.shape[1] <= _BRIEF:
            return None
        atoms = _atoms_of(engine, y.dtype) if isinstance(engine, MatrixEngine) else UnitAtoms(A)
        if y.ndim == 2:
            return _small_batch(atoms, recipe, y)
        found = whole_solve.solve(atoms, recipe, y, None)
        return _result(found, matrix.shape[1], False) if found and found[1][2][0] >= 0 else None

    def decorate(solver: Any) -> Any:
        @functools.wraps(solver)
        def call(A: Any, y: Any, *given: Any, **options: Any) -> Any:
            if type(y) is np.ndarray and 1 <= y.ndim <= 2:
                result = attempt(A, y, given, options)
                if result is not None:
                    return result
            return solver(A, y, *given, **options)

        return call

    return decorate


class _Solves:
    """The kernel on some signals of one problem, which it gets in `dtype`."""

    def __init__(
        self, problem: Problem, engine: MatrixEngine, recipe: Recipe, dtype: DType
    ) -> None:
        self.problem, self.engine, self.recipe, self.dtype = problem, engine, recipe, dtype

    def repay_a_table(self, count: int) -> bool:
        n, entries = self.problem.n, self.engine.matrix.size
        itemsize = self.dtype.itemsize
        fits = entries <= (costs.CACHED_ENTRIES if self.problem.frugal else _MOST_ENTRIES)
        fits = fits and n * n * itemsize <= GRAM_BYTES and memory.can_spare(2 * entries * itemsize)
        return fits and _repays_a_table(self.recipe, count, n)

    def _table(self, atoms: UnitAtoms, dtype: DType) -> Array:
        rows = atoms.rows if dtype == atoms.rows.dtype else atoms.single_rows()
        problem, key = self.problem, ("table", self.dtype, dtype)
        return self.engine.kept(
            key, lambda: StoredGram([rows], problem.n, dtype, problem.workers).table
        )

    def run(
        self, ids: Array, steering: DType, advance: Callable[[int], None]
    ) -> tuple[list[Part], Array]:
        """The signals that are settled, and the ids of the rest."""
        problem, recipe = self.problem, self.recipe
        if not (atoms := _atoms_of(self.engine, self.dtype)).usable:
            return [], ids
        table = self._table(atoms, steering) if self.repay_a_table(len(ids)) else None
        work = memory.Workspace(1, memory.Flag())  # which tells if an outer call is over
        cost = problem.n * (problem.m + recipe.usual_atoms**2)
        size = min(_SLICE // cost, _LARGEST_BLOCK, max(len(ids) // _SPREAD, costs.GEMM_ROWS))

        def block(some: Array) -> tuple[Part | None, Array]:
            work.checkpoint()
            rows = slice(some[0], some[-1] + 1) if len(ids) == problem.count else some
            found = whole_solve.solve(
                atoms, recipe, problem.y[rows].astype(self.dtype, copy=False), table
            )
            if found is None:
                return None, some
            result = _result(found, problem.n, problem.batch)
            settled = result._summary.code != RUNNING
            advance(int(settled.sum()))
            if not settled.all():
                result = result._take(np.flatnonzero(settled), problem.batch)
            return Part(some[settled], result) if settled.any() else None, some[~settled]

        with limit_blas(1):
            done = run_all(
                block, np.array_split(ids, -(-len(ids) // max(size, 1))), problem.workers
            )
        return [part for part, _ in done if part], np.concatenate([left for _, left in done])


def _engine_for(problem: Problem, options: Options, recipe: Recipe) -> MatrixEngine | None:
    engine, own = problem.engine, problem.own
    plain = problem.grouping is None and problem.x0 is None and options.callback is None
    exact = own is None or not (own.has_foreign or own.accuracy)
    same = problem.dtype == problem.y_dtype and not (recipe.real_only and problem.dtype.kind == "c")
    if (
        isinstance(engine, MatrixEngine)
        and plain
        and exact
        and same
        and not np.any(problem.exponent)
    ):
        return engine
    return None


def along_path(
    problem: Problem, options: Options, recipe: Recipe | None, count: int
) -> Recovery | None:
    """For one signal, and a recipe with a path of that length, if the kernel settles all of it."""
    engine = recipe and _engine_for(problem, options, recipe)
    if not (recipe and engine and _suits_a_few(engine.matrix.size, recipe)):
        return None
    y = np.broadcast_to(problem.y.astype(problem.dtype), (count, problem.m))
    with limit_blas(1):
        found = whole_solve.solve(_atoms_of(engine, problem.dtype), recipe, y, None)
    result = found and _result(found, problem.n, True)
    return result if result and (result._summary.code != RUNNING).all() else None


def solve(
    problem: Problem,
    options: Options,
    recipe: Recipe | None,
    general: General,
    rounding: Callable[[Part], Part | None] | None = None,
) -> Recovery:
    """By the kernel where it applies, first steered in single precision, and else by `general`.

    With `rounding`, data in single precision are also tried in double, and that brings them back.
    """
    engine = recipe and _engine_for(problem, options, recipe)
    if not (recipe and engine and problem.count):
        return general(problem, options)
    solves, left = _Solves(problem, engine, recipe, problem.dtype), np.arange(problem.count)
    tabled = solves.repay_a_table(problem.count)
    if not (tabled or _suits_a_few(engine.matrix.size, recipe)):
        return general(problem, options)
    precisions = [as_single(problem.dtype)]
    if tabled and not recipe.always_rough and problem.dtype not in precisions:
        precisions.append(problem.dtype)
    parts = []
    with bar(options.progress, problem.count, "signal") as advance:
        for steering in precisions:
            if left.size:
                settled, left = solves.run(left, steering, advance)
                parts += settled
        if rounding and left.size and problem.dtype == FLOAT32:
            wide, _ = _Solves(problem, engine, recipe, FLOAT64).run(left, FLOAT64, advance)
            parts += filter(None, map(rounding, wide))
    return completed(problem, options, parts, general)
