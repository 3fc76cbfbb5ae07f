"""Solving on a small matrix in one kernel call, and passing on what that does not settle."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from csrec._core.whole import whole_solve
from csrec._core.whole.unit_atoms import UnitAtoms
from csrec._core.whole.whole_solve import Recipe
from csrec._results.recovery import RUNNING, Recovery, Summary
from csrec._results.storage import Compressed, smallest
from csrec._runtime import costs, memory
from csrec._runtime.progress import bar
from csrec._runtime.threads import count_workers, limit_blas, run_all
from csrec._runtime.types import Array, DType, as_single
from csrec.operators._algebra.operator import Operator
from csrec.operators._matrix.dense import GRAM_BYTES, MatrixEngine
from csrec.operators._matrix.stored_gram import StoredGram
from csrec.solvers._base.driver import General, Part, completed
from csrec.solvers._base.options import Options
from csrec.solvers._base.problem import Problem

F = TypeVar("F", bound=Callable[..., Recovery])
# From A's shape and a solver's other arguments. None means that the kernel does not apply.
RecipeFor: TypeAlias = Callable[..., Recipe | None]

# A matrix is copied for the sake of its Gram matrix only up to this many entries.
_MAX_COPIED_ENTRIES = 1 << 24
# A block takes about this many multiply-adds, so that Ctrl-C is prompt.
_BLOCK_WORK = 1 << 29
# It has at most this many signals, so that its results stay in cache.
_MAX_BLOCK_SIGNALS = 2048
# A batch is cut into at least this many blocks where it can be, so that workers stay busy.
_MIN_BLOCKS = 8
# A batch is over before threads could help if Aᴴy takes at most this many multiply-adds.
_BRIEF_WORK = 1 << 20
_DTYPES = frozenset(np.dtype(code) for code in "fdFD")
# `Recovery.algorithm` for the convex recipes.
PIVOTING = "pivoting"
_ONE_BY_PIVOTING = np.array([PIVOTING], object)


def _result(found: Any, n: int, batch: bool) -> Recovery:
    entries, (norm, n_iter, code), (objective, gap) = found
    algorithm = None if gap is None else _ONE_BY_PIVOTING.repeat(len(gap))
    summary = Summary(norm, n_iter, code, None, None, objective, gap, None, algorithm)
    stored = Compressed(n, *entries)
    return Recovery(smallest(stored) if batch else stored, summary, batch)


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
        tabled = _repays_a_table(recipe, y.shape[1], len(rows)) and len(rows) ** 2 <= _BRIEF_WORK
        found = whole_solve.solve(atoms, recipe, y.T, rows.conj() @ rows.T if tabled else None)
    return _result(found, len(rows), True) if found and found[1][2].min() >= 0 else None


def shortcut(recipe_for: RecipeFor) -> Callable[[F], F]:
    """Let a small problem go straight to the kernel, if it is given only those arguments that
    `recipe_for` takes. The solver itself reports any error."""

    @functools.lru_cache(maxsize=64, typed=True)
    def recipe_of(shape: tuple[int, int], *given: Any, workers: Any = 1, **options: Any) -> Any:
        count_workers(workers)
        recipe = recipe_for(shape, *given, **options)
        return recipe if shape[0] * shape[1] <= costs.WHOLE_GREEDY_ENTRIES else None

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
        if y.ndim == 2 and not 0 < y.size * matrix.shape[1] <= _BRIEF_WORK:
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


class Settled(NamedTuple):
    """The signals that the kernel settled, and the most steps that it spent on any other."""

    parts: list[Part]
    spent: int


class _Solves:
    """The kernel on some signals of one problem."""

    def __init__(self, problem: Problem, recipe: Recipe) -> None:
        assert isinstance(problem.engine, MatrixEngine)
        self.problem, self.engine, self.recipe, self.spent = problem, problem.engine, recipe, 0

    def repay_a_table(self, count: int) -> bool:
        n, entries, itemsize = self.problem.n, self.engine.matrix.size, self.problem.dtype.itemsize
        fits = entries <= _MAX_COPIED_ENTRIES and n * n * itemsize <= GRAM_BYTES
        fits = fits and memory.can_spare(2 * entries * itemsize)
        return fits and _repays_a_table(self.recipe, count, n)

    def _table(self, atoms: UnitAtoms, dtype: DType) -> Array:
        rows = atoms.rows if dtype == atoms.rows.dtype else atoms.single_rows()
        problem, key = self.problem, ("table", self.problem.dtype, dtype)
        return self.engine.kept(
            key, lambda: StoredGram([rows], problem.n, dtype, problem.workers).table
        )

    def run(
        self, ids: Array, steering: DType, advance: Callable[[int], None]
    ) -> tuple[list[Part], Array]:
        """The signals that are settled, and the ids of the rest."""
        problem, recipe = self.problem, self.recipe
        if not (atoms := _atoms_of(self.engine, problem.dtype)).usable:
            return [], ids
        table = self._table(atoms, steering) if self.repay_a_table(len(ids)) else None
        work = memory.Workspace(1, memory.Flag())  # which tells if an outer call is over
        cost, spent = problem.n * (problem.m + recipe.usual_atoms**2), [0]
        size = max(len(ids) // _MIN_BLOCKS, costs.GEMM_ROWS)
        size = max(min(size, _BLOCK_WORK // cost, _MAX_BLOCK_SIGNALS), 1)

        def block(some: Array) -> tuple[Part | None, Array]:
            work.checkpoint()
            rows = slice(some[0], some[-1] + 1) if len(ids) == problem.count else some
            y = problem.y[rows].astype(problem.dtype, copy=False)
            if (found := whole_solve.solve(atoms, recipe, y, table)) is None:
                return None, some
            result = _result(found, problem.n, problem.batch)
            settled = result._summary.code != RUNNING
            advance(int(settled.sum()))
            if not settled.all():
                spent.append(int(result._summary.n_iter[~settled].max()))
                result = result._take(np.flatnonzero(settled), problem.batch)
            return Part(some[settled], result) if settled.any() else None, some[~settled]

        with limit_blas(1):
            done = run_all(block, np.array_split(ids, -(-len(ids) // size)), problem.workers)
        self.spent = max(spent)
        return [part for part, _ in done if part], np.concatenate([left for _, left in done])


def is_plain_matrix(problem: Problem) -> bool:
    """Whether the kernel can take A and y as they are."""
    exact = problem.own is None or not (problem.own.has_foreign or problem.own.accuracy)
    same = problem.dtype == problem.y_dtype and not np.any(problem.exponent)
    return isinstance(problem.engine, MatrixEngine) and exact and same


def along_path(problem: Problem, recipe: Recipe, count: int) -> Recovery | None:
    """For one signal, and a recipe with a path of that length, if the kernel settles all of it."""
    assert isinstance(problem.engine, MatrixEngine)
    y = np.broadcast_to(problem.y.astype(problem.dtype), (count, problem.m))
    with limit_blas(1):
        found = whole_solve.solve(_atoms_of(problem.engine, problem.dtype), recipe, y, None)
    result = found and _result(found, problem.n, True)
    return result if result and (result._summary.code != RUNNING).all() else None


def settle(problem: Problem, options: Options, recipe: Recipe) -> Settled:
    """A batch with a Gram matrix is steered in single precision first."""
    solves, left, parts = _Solves(problem, recipe), np.arange(problem.count), []
    precisions = [as_single(problem.dtype)]
    tabled = solves.repay_a_table(problem.count)
    if tabled and not recipe.always_rough and problem.dtype not in precisions:
        precisions.append(problem.dtype)
    with bar(options.progress, problem.count, "signal") as advance:
        for steering in precisions:
            if left.size:
                settled, left = solves.run(left, steering, advance)
                parts += settled
    return Settled(parts, solves.spent)


def solve(problem: Problem, options: Options, recipe: Recipe | None, general: General) -> Recovery:
    """A greedy solve, by the kernel where that applies and else by `general`."""
    plain = problem.grouping is None and problem.x0 is None and options.callback is None
    if recipe and plain and is_plain_matrix(problem):
        # Without a Gram matrix each atom costs a product, which the general solvers share.
        small = problem.m * problem.n <= costs.WHOLE_GREEDY_ENTRIES
        if small or _Solves(problem, recipe).repay_a_table(problem.count):
            return completed(problem, options, settle(problem, options, recipe).parts, general)
    return general(problem, options)
