"""The loop that every solver shares: blocks, threads, halting, callbacks and the result."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np

from csrec._results import storage
from csrec._results.recovery import MAX_ITER, RUNNING, STATIONARY, STOPPED, Recovery, Summary
from csrec._runtime import costs, memory
from csrec._runtime.progress import bar, trying, warn
from csrec._runtime.sparse import Sparse
from csrec._runtime.threads import limit_blas, run_all
from csrec._runtime.types import Array
from csrec.solvers._base.block import Block
from csrec.solvers._base.options import Callback, Options
from csrec.solvers._base.problem import Problem, Signals
from csrec.solvers._base.verdict import summarise

B = TypeVar("B", bound=Block)
R = TypeVar("R")
General: TypeAlias = Callable[[Problem, Options], Recovery]

# No block's state is larger than this, unless one signal's is.
_MAX_BLOCK_BYTES = 1 << 27
# A batch is cut into at least this many blocks where it can be, so that workers stay busy. The
# number must not depend on `workers`, or the bits of the answer would.
_MIN_BLOCKS = 16
# A convex solver that stalls above this relative gap warns. Smaller gaps are common in single
# precision, where the objective is much nearer to the least than can be proved.
_WARN_FROM_GAP = 0.1
# What a convex solver reports.
CERTIFICATE = ("objective", "gap", "algorithm")


class Part(NamedTuple):
    """The result for some signals, and their places in the batch."""

    ids: Array
    result: Recovery


class Run(Generic[B, R]):
    """Takes one block from start to finish. Signals leave it as they finish, through `collect`."""

    def __init__(self, block: B, collect: Callable[[B], R]) -> None:
        self.block: B | None = block
        self.finished: list[R] = []
        self._collect = collect
        self.retire()

    def step(self) -> None:
        block = self.block
        if block is not None:
            block.system.work.checkpoint()
            block.n_iter += 1
            with np.errstate(all="ignore"):  # a step that overflows is just a bad iterate
                block.step()
            block.code[(block.code == RUNNING) & (block.n_iter >= block.max_iter)] = MAX_ITER

    def retire(self) -> None:
        if self.block is not None:
            self.block, done = self.block.split()
            if done is not None:
                self.finished.append(self._collect(done))

    def stop(self) -> None:
        if self.block is not None:
            self.block.code[self.block.code == RUNNING] = STOPPED
        self.retire()

    def complete(self, after_each_step: Callable[[], None] = lambda: None) -> list[R]:
        while self.block is not None:
            self.step()
            self.retire()
            after_each_step()
        return self.finished


_Exporting: TypeAlias = Run[Block, Part]


def drive(
    problem: Problem,
    options: Options,
    start: Callable[[Signals], Block],
    *,
    passes: float,
    state: int = 0,
    reports: Sequence[str] = (),
    alone: bool = False,
) -> Recovery:
    """Run the algorithm that `start` begins on every signal of the problem.

    `passes` is a rough count of products with A for each signal, and `state` the scalars that a
    signal holds beyond a few rows of length m and n. `reports` names the optional fields of
    `Summary` that the solver fills. With `alone`, each signal is a block, unless they are joint.
    """
    system, blocks = problem.system, _cut(problem, state, alone)
    total, unit = (problem.count, "signal") if problem.batch else (None, "it")

    with limit_blas(system.threads), bar(options.progress, total, unit) as advance:
        system.engine.prepare(problem.dtype, passes * problem.count, problem.workers)

        def begin(signals: slice) -> _Exporting:
            with np.errstate(all="ignore"):
                block = start(problem.load(signals))
            return Run(block, lambda done: export(done, done.answer()))

        def complete(signals: slice) -> _Exporting:
            run = begin(signals)
            run.complete(lambda: advance(0 if problem.batch else 1))
            advance(signals.stop - signals.start if problem.batch else 0)
            return run

        task = complete if options.callback is None else begin
        runs = run_all(task, blocks, problem.workers, system.cancelled)
        if options.callback is not None:
            _in_lockstep(problem, runs, options.callback, advance)
    system.release()
    if not runs:
        nothing = storage.store(Sparse.zeros(0, problem.dtype), problem.n)
        return Recovery(nothing, Summary.empty(reports), problem.batch, problem.image_shape)
    result = assemble(problem, [part for run in runs for part in run.finished])
    warn_if_unfinished(result)
    return result


def warn_if_unfinished(result: Recovery) -> None:
    summary = result._summary

    def who(marked: Array) -> str:
        count = np.count_nonzero(marked)
        return f"{count} of {len(marked)} signals" if result._batch else "the solver"

    if (late := summary.code == MAX_ITER).any():
        limit = summary.n_iter[late].max()
        warn(f"{who(late)} reached max_iter={limit} before converging; returning the best iterate")
    elif summary.gap is not None:
        # An infinite gap means that no x meets the constraint, and the closest fit is returned.
        wide = (summary.gap > _WARN_FROM_GAP) & (summary.gap < np.inf)
        if (stuck := wide & (summary.code == STATIONARY)).any():
            warn(
                f"{who(stuck)} stalled at a relative gap of {summary.gap[stuck].max():.2g}, so x "
                "may be far from optimal: A is too ill-conditioned for this precision. Try columns "
                "of similar size, a larger lam or sigma, zero for tiny weights, or float64"
            )


def export(block: Block, x: Sparse | Array) -> Part:
    """An iterate of the block, in the caller's units."""
    system, x = block.system, storage.compact(x)
    units = storage.Units(system.scale, system.exponent, block.exponent)
    entries = storage.store(x, system.shape[1], units, block.joint)
    summary = summarise(block, x)
    problem = block.problem
    return Part(block.ids, Recovery(entries, summary, problem.batch, problem.image_shape))


def _in_lockstep(
    problem: Problem,
    runs: list[_Exporting],
    callback: Callback,
    advance: Callable[[int], None],
) -> None:
    """A callback sees the whole batch, so all blocks take each step together."""

    def each(task: Callable[[_Exporting], None]) -> None:
        run_all(task, runs, problem.workers, problem.system.cancelled)

    def finished() -> list[Part]:
        return [part for run in runs for part in run.finished]

    done = 0
    while any(run.block is not None for run in runs):
        each(Run.step)
        current = [export(run.block, run.block.iterate()) for run in runs if run.block is not None]
        try:
            callback(assemble(problem, finished() + current))
        except StopIteration:
            each(Run.stop)
        each(Run.retire)
        before, done = done, sum(len(part.ids) for part in finished())
        advance(done - before if problem.batch else 1)


def _cut(problem: Problem, state: int, alone: bool = False) -> list[slice]:
    """Blocks whose sizes depend on the problem alone, and not on the number of workers."""
    m, n = problem.system.shape
    nbytes = (n + 2 * m + state) * problem.dtype.itemsize
    if problem.joint and problem.count:
        memory.require(problem.count * nbytes, f"solving {problem.count:,} signals jointly")
        return [slice(0, problem.count)]
    for_gemm = costs.GEMM_ROWS if problem.system.engine.has_columns else 1
    least = max(costs.LEAST_BLOCK_BYTES // nbytes, for_gemm)
    size = (
        1 if alone else max(least, min(costs.BLOCK_BYTES // nbytes, problem.count // _MIN_BLOCKS))
    )
    count = -(-problem.count // max(1, min(size, _MAX_BLOCK_BYTES // nbytes)))
    edges = [problem.count * i // max(count, 1) for i in range(count + 1)]
    return list(itertools.starmap(slice, itertools.pairwise(edges)))


def concatenate(
    results: Sequence[Recovery], batch: bool, shape: tuple[int, ...] | None = None
) -> Recovery:
    entries = storage.concatenate([each._entries for each in results])
    return Recovery(entries, Summary.concatenate([each._summary for each in results]), batch, shape)


def completed(
    problem: Problem, options: Options, parts: list[Part], general: General, spent: int = 0
) -> Recovery:
    """The result, once `general` has solved the signals that are in none of the parts.

    Those have already `spent` so many of their steps.
    """
    left = np.ones(problem.count, bool)
    for part in parts:
        left[part.ids] = False
    if parts and not left.any():
        return assemble(problem, parts)
    if options.max_iter is not None:
        options = replace(options, max_iter=options.max_iter - spent)
    x0 = None if problem.x0 is None else problem.x0[left]
    with trying():
        rest = general(replace(problem, y=problem.y[left], x0=x0) if parts else problem, options)
    rest._summary.n_iter[...] += spent
    result = assemble(problem, [*parts, Part(np.flatnonzero(left), rest)])
    warn_if_unfinished(result)
    return result


def assemble(problem: Problem, parts: Sequence[Part]) -> Recovery:
    """One result, from parts that together hold each signal of the problem once."""
    return in_order(parts, problem.batch, problem.image_shape)


def in_order(parts: Sequence[Part], batch: bool, shape: tuple[int, ...] | None = None) -> Recovery:
    if len(parts) == 1:
        return parts[0].result
    whole = concatenate([part.result for part in parts], batch, shape)
    ids = np.concatenate([part.ids for part in parts])
    return whole._take(np.argsort(ids)) if (ids[1:] < ids[:-1]).any() else whole
