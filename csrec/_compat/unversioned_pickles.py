"""Reading the pickles of csrec 0.1.0, which have no version. Nothing else knows of them.

Such a pickle names classes and functions by the private modules that they were in, and holds every
attribute of each object. `install` puts those names back. An old engine loads as a
plain record of its attributes, from which the arguments of today's operator are read.
"""

import math
import sys
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from csrec._results.recovery import Recovery
from csrec._runtime.checks import Indices
from csrec._runtime.memory import TooLargeError
from csrec._runtime.pickling import UNVERSIONED, VERSION, rebuild
from csrec._runtime.types import Array
from csrec.operators._algebra.building import Dense, Diagonal, Subsample, vstack
from csrec.operators._algebra.operator import (
    AdjointOperator,
    Operator,
    ScaledOperator,
    WrappedOperator,
)
from csrec.operators._base.fft import NORMS
from csrec.operators._fourier.convolution import Convolution
from csrec.operators._fourier.partial import PartialFourier
from csrec.operators._transforms.dct import DCT, PartialDCT
from csrec.operators._transforms.hadamard import PartialHadamard
from csrec.operators._transforms.hardware import RandomConvolution, RandomDemodulator
from csrec.operators._transforms.wavelet import Wavelet
from csrec.sketches._sketch import Sketch
from csrec.solvers._greedy.lsh import LSHIndex

# Old module: the public names that were defined in it.
_MOVED = {
    "_result": "ConvergenceWarning Recovery Status",
    "operators._building": "Diagonal Subsample vstack",
    "operators._convolution": "Convolution",
    "operators._dct": "DCT PartialDCT",
    "operators._dense": "Dense",
    "operators._fourier": "PartialFourier",
    "operators._hadamard": "PartialHadamard",
    "operators._hardware": "RandomConvolution RandomDemodulator",
    "operators._wavelet": "Wavelet",
    "solvers._basis_pursuit": "basis_pursuit",
    "solvers._cosamp": "cosamp",
    "solvers._dantzig": "dantzig",
    "solvers._iht": "iht",
    "solvers._lasso": "lasso",
    "solvers._lsh": "LSHIndex",
    "solvers._omp": "omp",
    "solvers._ompr": "htp ompr",
    "solvers._rank_aware": "rank_aware_omp",
    "solvers._recover": "recover",
    "solvers._stagewise": "romp stomp thresh_ii",
    "solvers._two_stage": "dthresh subspace_pursuit two_stage",
    "solvers._vamp": "vamp",
}
# Old module: the private classes in it that an operator may hold.
_RECORDS = {
    "operators._algebra": "Adjoint Product Stack",
    "operators._convolution": "ConvolutionEngine",
    "operators._dct": "CosineEngine",
    "operators._fft": "Layout",
    "operators._foreign": "ForeignEngine",
    "operators._fourier": "FourierEngine",
    "operators._hadamard": "HadamardEngine",
    "operators._hardware": "_Accumulator",
    "operators._matrix": "MatrixEngine",
    "operators._pointwise": "DiagonalEngine SampleEngine",
    "operators._shift_gram": "ShiftGram",
    "operators._sparse": "SparseEngine",
    "operators._wavelet": "WaveletEngine",
}


class _Record:
    """An old engine. Those that were pickled by their arguments have them in `given`."""

    def __init__(self, *given: Any) -> None:
        self.given = given


def _kind(engine: Any) -> str:
    return type(engine).__name__


def _numbers(engine: Any, stored: Array) -> Array:
    """Stored numbers as they were given. Only a scalar or integers left the precision open."""
    if engine.precision is not None:
        return stored
    if stored.size == 1:
        return stored.reshape(()) if stored.ndim == 1 else stored.astype(int)
    kind = np.int64 if stored.min() < 0 else np.uint64
    # The largest integers were rounded up to just beyond their range.
    return np.minimum(stored, np.nextafter(float(np.iinfo(kind).max), 0)).astype(kind)


def _fourier(engine: Any) -> Operator:
    """Every set of options came down to frequencies and weights, as those of `inverse=False` do."""
    shape, frequency, weight, real, effort = engine.given
    n, at = math.prod(shape), np.unravel_index(frequency, shape)
    norm = NORMS[round(-2 * math.log(abs(weight[0]), n))] if n > 1 else NORMS[0]
    if centered := bool(np.abs(np.angle(weight)).max() > 0):
        at = tuple((f + size // 2) % size for f, size in zip(at, shape, strict=True))
    samples = np.asarray(np.ravel_multi_index(at, shape)).view(Indices)
    return PartialFourier(shape, samples, norm=norm, centered=centered, real=real, effort=effort)


def _wavelet(engine: Any) -> Operator:
    import pywt

    low, high = engine._banks[True][0]
    bank = pywt.Wavelet("saved", [low, high, low[::-1], high[::-1]])
    shape = [size for size in engine.grid if size > 1] or 1
    return Wavelet(shape, bank, len(engine.corners))


def _partial_dct(engine: Any) -> Operator:
    """Its `norm` shows in the lengths of its columns."""
    inverse = _kind(engine.left) == "SampleEngine"
    sampler = engine.left if inverse else engine.left.right
    samples = sampler.samples.view(Indices)
    choices = [PartialDCT(sampler.grid, samples, inverse=inverse, norm=n) for n in NORMS]
    return min(choices, key=lambda A: np.abs(A._engine.column_norms() - engine._norms).max())


def _product(engine: Any) -> Operator:
    left, right = engine.left, engine.right
    if engine._norms is not None:
        return _partial_dct(engine)
    if _kind(left) == "DiagonalEngine" and left.weights.size < left.shape[0]:
        return ScaledOperator(_operator(right), left.weights[0])
    drawn = _kind(right) == "ConvolutionEngine" and right.precision is None
    if drawn and right.kernel.size > 1 and (right.kernel % 1).any():
        return _built(RandomConvolution, kernel=right.kernel, samples=left.samples)
    return _operator(left).dot(_operator(right))  # type: ignore[no-any-return]


def _built(cls: type[Operator], **arguments: Any) -> Operator:
    return rebuild(cls, VERSION, arguments)  # type: ignore[return-value]


_OPERATORS: dict[str, Callable[[Any], Operator]] = {
    "Adjoint": lambda e: AdjointOperator(_operator(e.inner)),
    "ConvolutionEngine": lambda e: Convolution(e.grid, _numbers(e, e.kernel), mode=e.mode),
    "CosineEngine": lambda e: DCT(e.grid),
    "DiagonalEngine": lambda e: Diagonal(_numbers(e, e.weights)),
    "ForeignEngine": lambda e: WrappedOperator(e.operator),
    "FourierEngine": _fourier,
    "HadamardEngine": lambda e: PartialHadamard(e.shape[1], e.samples.view(Indices)),
    "MatrixEngine": lambda e: Dense(*e.given),
    "Product": _product,
    "SampleEngine": lambda e: Subsample(e.grid, e.samples.view(Indices)),
    "SparseEngine": lambda e: WrappedOperator(e.matrix),
    "Stack": lambda e: vstack([_operator(part) for part, _ in e.parts]),
    "WaveletEngine": _wavelet,
    # Each sample's shares of its intervals add up to its sign.
    "_Accumulator": lambda e: _built(
        RandomDemodulator, chips=np.sign(e.matrix.sum(axis=0)), m=e.shape[0]
    ),
}


def _operator(engine: Any) -> Operator:
    """Made once for each engine, so that what was shared stays shared."""
    if "converted" not in vars(engine):
        engine.converted = _OPERATORS[_kind(engine)](engine)
    return engine.converted  # type: ignore[no-any-return]


def _read_operator(state: dict[str, Any]) -> dict[str, Any]:
    # In a cycle, an adjoint is loaded before its original is filled in.
    if "_original" in state and vars(state["_original"]):
        return {"original": state["_original"]}
    return _operator(state["_engine"])._arguments


def _read_random_convolution(state: dict[str, Any]) -> dict[str, Any]:
    engine = state["_engine"]
    return {"kernel": state.get("kernel", engine.right.kernel), "samples": engine.left.samples}


class _OldComposite(Operator):
    """One class served for products, multiples and stacks. It turns into today's for each."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        operator = _operator(state["_engine"])
        self.__class__, self.__dict__ = type(operator), vars(operator) | self._added(state)


def _read_recovery(state: dict[str, Any]) -> dict[str, Any]:
    entries = {name: state[f"_{name}"] for name in ("n", "starts", "index", "value")}
    summary = {name: state[f"_{name}"] for name in ("norm", "n_iter", "code", "method", "error")}
    return {"entries": entries, "summary": summary, "batch": state["_batch"]}


def _read_sketch(state: tuple[Any, Array]) -> dict[str, Any]:
    header, data = state
    return {"data": data, **header._asdict()}


def _read_index(state: dict[str, Any]) -> dict[str, Any]:
    kept = {name: state[f"_{name}"] for name in ("candidates", "planes", "codes")}
    return {"A": state["_source"], **kept}


def _put_back(module: str, name: str, value: object) -> None:
    """Some of the old modules' names now belong to packages, which are imported already."""
    full = f"csrec.{module}"
    setattr(sys.modules.setdefault(full, types.ModuleType(full)), name, value)


def install(public: dict[str, Any]) -> None:
    """Put the old names back, given today's public ones."""
    for module, names in _MOVED.items():
        for name in names.split():
            _put_back(module, name, public[name])
    for module, names in _RECORDS.items():
        for name in names.split():
            _put_back(module, name, type(name, (_Record,), {}))
    _put_back("_memory", "TooLargeError", TooLargeError)
    _put_back("operators._operator", "Operator", _OldComposite)
    _put_back("operators._operator", "_AdjointOperator", AdjointOperator)
    UNVERSIONED.update(
        {
            Operator: _read_operator,
            RandomConvolution: _read_random_convolution,
            Recovery: _read_recovery,
            Sketch: _read_sketch,
            LSHIndex: _read_index,
        }
    )
