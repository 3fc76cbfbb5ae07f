"""The loop that every solver shares: blocks, threads, halting, callbacks and the result."""

import itertools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from csrec import _checks, _memory, _threads
from csrec._reporting import bar, warn
from csrec._result import MAX_ITER, RUNNING, STOPPED, Recovery
from csrec._sparse import Sparse
from csrec._types import Array
from csrec.solvers._block import Block
from csrec.solvers._problem import Problem, Signals

Callback: TypeAlias = Callable[[Recovery], object]
Start: TypeAlias = Callable[[Signals], Block]

# Measured: a block must be large to hide Python's share, which threads cannot overlap, and
# a GEMM needs some dozens of signals to reach its speed.
_BLOCK_BYTES = 1 << 24
_LEAST_BYTES = 1 << 19
_GEMM_ROWS = 48
_MOST_BYTES = 1 << 27
# A batch is cut at least this finely where it can be, whatever the number of workers.
_SPREAD = 16


class Part(NamedTuple):
    """Results for some signals, in the caller's units."""

    ids: Array
    counts: Array
    positions: Array
    values: Array
    norm: Array
    n_iter: Array
    code: Array

    @classmethod
    def of(cls, result: Recovery) -> "Part":
        entries = np.diff(result._starts), result._index, result._value
        return cls(
            np.arange(len(result._code)), *entries, result._norm, result._n_iter, result._code
        )

    def only(self, kept: Array) -> "Part":
        """The signals that are marked."""
        own = kept.repeat(self.counts)
        entries = self.counts[kept], self.positions[own], self.values[own]
        return Part(self.ids[kept], *entries, self.norm[kept], self.n_iter[kept], self.code[kept])


class _Run:
    """Takes one block from start to finish. Signals leave it as they finish."""

    def __init__(self, problem: Problem, start: Start, signals: slice, max_iter: int) -> None:
        self.problem, self.first, self.max_iter = problem, signals.start, max_iter
        self.parts: list[Part] = []
        with np.errstate(all="ignore"):
            self.block: Block | None = start(problem.load(signals))
        self.retire()

    def step(self) -> None:
        block = self.block
        if block is not None:
            self.problem.system.work.checkpoint()
            block.n_iter += 1
            with np.errstate(all="ignore"):  # a step that overflows is just a bad iterate
                block.step()
            block.code[(block.code == RUNNING) & (block.n_iter >= self.max_iter)] = MAX_ITER

    def retire(self) -> None:
        if self.block is not None:
            self.block, finished = self.block.split()
            if finished is not None:
                self.parts.append(self._export(finished, *finished.answer()))

    def stop(self) -> None:
        if self.block is not None:
            self.block.code[self.block.code == RUNNING] = STOPPED
        self.retire()

    def view(self) -> list[Part]:
        """The finished signals and the current iterates of the rest."""
        if self.block is None:
            return self.parts
        return [*self.parts, self._export(self.block, *self.block.iterate())]

    def _export(self, block: Block, x: Sparse, norm: Array) -> Part:
        if block.joint:  # the solver's norm is that of all the signals
            norm = block.system.residual(block.y, x)[1]
        with np.errstate(over="ignore", under="ignore"):
            norm = np.ldexp(norm, block.exponent)
        code, system = block.code.copy(), block.system
        code[code == RUNNING] = STOPPED
        entries = x.compressed((system.scale, system.exponent, block.exponent), block.joint)
        return Part(self.first + block.ids, *entries, norm, block.n_iter.copy(), code)


def drive(
    problem: Problem,
    start: Start,
    max_iter: int,
    callback: Callback | None,
    progress: bool,
    *,
    passes: float,
    state: int = 0,
) -> Recovery:
    """Run the algorithm that `start` begins on every signal of the problem.

    `passes` is a rough count of products with A for each signal, and `state` the scalars that a
    signal holds beyond a few rows of length m and n.
    """
    max_iter = _checks.integer("max_iter", max_iter, 1)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable or None, got {callback!r}")
    system, blocks = problem.system, _cut(problem, state)
    total, unit = (problem.count, "signal") if problem.batch else (None, "it")

    with _threads.limit_blas(system.threads), bar(progress, total, unit) as advance:
        system.engine.prepare(problem.dtype, passes * problem.count, problem.workers)

        def begin(signals: slice) -> _Run:
            return _Run(problem, start, signals, max_iter)

        def complete(signals: slice) -> _Run:
            run = begin(signals)
            while run.block is not None:
                run.step()
                run.retire()
                advance(0 if problem.batch else 1)
            advance(signals.stop - signals.start if problem.batch else 0)
            return run

        task = complete if callback is None else begin
        runs = _threads.run_all(task, blocks, problem.workers, system.cancelled)
        if callback is not None:
            _in_lockstep(problem, runs, callback, advance)
    system.release()
    result = assemble(problem, [part for run in runs for part in run.parts])
    late = np.count_nonzero(result._code == MAX_ITER)
    if late:
        who = f"{late} of {problem.count} signals" if problem.batch else "the solver"
        warn(f"{who} reached max_iter={max_iter} before converging; returning the best iterate")
    return result


def _in_lockstep(
    problem: Problem, runs: list[_Run], callback: Callback, advance: Callable[[int], None]
) -> None:
    """A callback sees the whole batch, so all blocks take each step together."""

    def each(task: Callable[[_Run], None]) -> None:
        _threads.run_all(task, runs, problem.workers, problem.system.cancelled)

    done = 0
    while any(run.block is not None for run in runs):
        each(_Run.step)
        try:
            callback(assemble(problem, [part for run in runs for part in run.view()]))
        except StopIteration:
            each(_Run.stop)
        each(_Run.retire)
        before, done = done, sum(len(part.ids) for run in runs for part in run.parts)
        advance(done - before if problem.batch else 1)


def _cut(problem: Problem, state: int) -> list[slice]:
    """Blocks whose sizes depend on the problem alone."""
    m, n = problem.system.shape
    nbytes = (n + 2 * m + state) * problem.dtype.itemsize
    if problem.joint and problem.count:
        _memory.require(problem.count * nbytes, f"solving {problem.count:,} signals jointly")
        return [slice(0, problem.count)]
    least = max(_LEAST_BYTES // nbytes, _GEMM_ROWS if problem.system.engine.has_columns else 1)
    size = max(least, min(_BLOCK_BYTES // nbytes, problem.count // _SPREAD))
    count = -(-problem.count // max(1, min(size, _MOST_BYTES // nbytes)))
    edges = [problem.count * i // max(count, 1) for i in range(count + 1)]
    return list(itertools.starmap(slice, itertools.pairwise(edges)))


def assemble(problem: Problem, parts: list[Part]) -> Recovery:
    if not parts:
        types = (np.intp, np.intp, np.intp, problem.dtype, float, np.intp, np.int8)
        parts = [Part(*(np.empty(0, dtype) for dtype in types))]
    whole = parts[0] if len(parts) == 1 else Part(*map(np.concatenate, zip(*parts, strict=True)))
    ids, counts, index, value, *scalars = whole
    starts = np.zeros(len(ids) + 1, np.intp)
    counts.cumsum(out=starts[1:])
    if len(parts) > 1 and (ids[1:] < ids[:-1]).any():
        order = np.argsort(ids, kind="stable")
        sources, counts = starts[order], counts[order]
        counts.cumsum(out=starts[1:])
        entries = np.repeat(sources - starts[:-1], counts) + np.arange(len(index))
        index, value, scalars = index[entries], value[entries], [s[order] for s in scalars]
    return Recovery(problem.n, problem.batch, starts, index, value, *scalars)
