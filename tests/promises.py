"""What a release promises: its public names, and that the objects it pickled stay readable.

Run this file with a release installed to record both, for `tests/release` to check from then on:

    python tests/promises.py tests/release/0.2.0
"""

import enum
import functools
import inspect
import json
import lzma
import pickle
import sys
from pathlib import Path

import numpy as np
import pywt
import scipy.sparse
from problems import normal, planted

import csrec

MODULES = ("", ".diagnostics", ".distributed", ".ensembles", ".estimators", ".mri", ".plot")


def parameters(function):
    """[name, kind, default] for each public parameter. A required one has the default None."""

    def default(parameter):
        if parameter.default is parameter.empty:
            return None
        return getattr(parameter.default, "__name__", None) or repr(parameter.default)

    listed = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, default(p)] for p in listed if not p.name.startswith("_")]


def look_up(dotted):
    return functools.reduce(getattr, dotted.split(".")[1:], csrec)


def public_api():
    """{dotted name: its parameters, or None if it is not called}"""
    api = {}
    for module in (f"csrec{suffix}" for suffix in MODULES):
        for name in look_up(module).__all__:
            member, dotted = look_up(f"{module}.{name}"), f"{module}.{name}"
            is_class = inspect.isclass(member)
            is_constant = is_class and issubclass(member, enum.Enum | Warning)
            api[dotted] = parameters(member) if callable(member) and not is_constant else None
            own = (
                [c for c in member.__mro__ if c.__module__.startswith("csrec")] if is_class else []
            )
            names = {a for c in own for a in vars(c) if not a.startswith("_")}
            for attribute in sorted(names | set(getattr(member, "__members__", ()))):
                value = getattr(member, attribute)
                api[f"{dotted}.{attribute}"] = parameters(value) if callable(value) else None
    return api


class Reversal:
    """A foreign operator whose own pickle depends on no other library."""

    shape, dtype = (12, 12), float

    def matvec(self, x):
        return x[::-1]

    rmatvec = matvec


def operators():
    rng = np.random.default_rng(0)
    rows, shape = np.array([7, 0, 3, 3, 10, 5, 8]), (3, 4)
    real, single = normal(rng, (7, 12)), normal(rng, (7, 12), np.complex64)
    F = csrec.PartialFourier(shape, rows, centered=True, norm="ortho")
    found = {
        "dense": csrec.Dense(real),
        "dense, Fortran order": csrec.Dense(np.asfortranarray(single)),
        "fourier": csrec.PartialFourier(12, rows),
        "fourier, centred": F,
        "fourier, inverse": csrec.PartialFourier(shape, rows, inverse=True, centered=True),
        "fourier, real": csrec.PartialFourier(shape, rows, real=True, norm="forward"),
        "hadamard": csrec.PartialHadamard(16, rows, order="sequency"),
        "subsample": csrec.Subsample(shape, rows),
        "diagonal": csrec.Diagonal(single[0].reshape(shape)),
        "diagonal, integers": csrec.Diagonal(np.arange(1, 13)),
        "dct": csrec.DCT(shape),
        "wavelet": csrec.Wavelet((6, 5), "db2", 2),
        "wavelet, object": csrec.Wavelet(12, pywt.Wavelet("sym2")),
        "demodulator": csrec.RandomDemodulator(12, 5, rng=rng),
        "random convolution": csrec.RandomConvolution(shape, rows, rng=rng),
        "convolution, integers": csrec.Convolution(12, [1, 2, -1]),
    }
    for mode in "full", "same", "valid", "circular":
        found[f"convolution, {mode}"] = csrec.Convolution(shape, single[:2, :3], mode=mode)
    for norm in "backward", "ortho", "forward":
        for inverse in False, True:
            found[f"partial dct, {norm}, {inverse}"] = csrec.PartialDCT(
                shape, rows, inverse=inverse, norm=norm
            )
    nested = ["partial dct, backward, True", "demodulator", "random convolution", "diagonal"]
    found["fourier"].own_adjoint = found["fourier"].H
    return found | {
        "points": (points := csrec.NonuniformFourier(shape, 3 * real[:, :2], eps=1e-14)),
        "coils": csrec.mri.Sense(real[:2].reshape(2, *shape), points),
        "tiles": csrec.Blockwise(real[:3, :4], (2, 6), 2),
        "gradient": csrec.Gradient(shape, boundary="periodic"),
        "frame": csrec.UndecimatedWavelet((4, 4), "haar", 1),
        "side by side": csrec.hstack([F, real]),
        "diagonal, largest integers": csrec.Diagonal([2**63 - 1] * 11 + [-(2**62)]),
        "product": F @ csrec.Wavelet(shape, "haar"),
        "product, matrix and basis": found["dense"] @ found["dct"],
        "product, sparse": F @ scipy.sparse.csr_array(np.triu(normal(rng, (12, 12)))),
        "product, foreign": F @ Reversal(),
        "multiple": -2j * F / 4,
        "adjoint": F.H,
        "adjoint, real": found["fourier, real"].H,
        "stack": csrec.vstack([F @ found["diagonal"], real, scipy.sparse.csr_array(real)]),
        "stack, nested": csrec.vstack([found[name] for name in nested]) @ found["dct"].H,
    }


def others():
    from csrec.estimators import DictionaryLearning, SparseCoder, SparseRegressor

    A, _, Y = planted(12, 20, 2, count=3)
    found = {
        "recovery": csrec.omp(A, Y[:, 0], 2),
        "recovery, batch": csrec.cosamp(A.astype("F"), Y.astype("F"), 2),
        "recovery, dense": csrec.lasso(A[:, :6], Y, 1e-3),
        "recovery, recover": csrec.recover(A, Y),
        "recovery, x written to": csrec.omp(A, Y[:, 0], 2),
        "sketch, hhs": csrec.HHSSketch(2**10, 2, seed=3, chaining=True),
        "sketch, chaining": csrec.ChainingSketch(2**10, 2, seed=3),
        "index": csrec.LSHIndex(A, bits=256, candidates=5, rng=0),
        "index, operator": csrec.LSHIndex(csrec.Dense(A) @ csrec.Diagonal([1] * 20), rng=0),
        "regressor": SparseRegressor("omp", k=2).fit(A, Y),
        "coder": SparseCoder(A.T, k=2).fit(Y.T),
        "recovery, image": csrec.total_variation(A, Y[:, 0], 0.1, shape=(4, 5)),
        "path": csrec.lasso_path(A, Y[:, 0], [1, 0.1]),
        "dictionary": csrec.learn_dictionary(A, 5, k=2, rng=0),
        "learner": DictionaryLearning(5, k=2, random_state=0).fit(A.T),
        "spectrum": csrec.recover_spectrum(np.exp(0.7j * np.arange(20)), A[0] < 0.2),
        "tones": csrec.find_tones(np.arange(20), np.cos(0.7 * np.arange(20)) + 0.01 * A[0], 1),
        "solver": functools.partial(csrec.omp, k=2),
        "values": [
            csrec.Status.FIT,
            csrec.diagnostics.Bounds(1, 2),
            csrec.diagnostics.PhaseTransition(1, 2, 3),
        ],
    }
    found["recovery, x written to"].x[0] = 5
    for name in "sketch, hhs", "sketch, chaining":
        found[name].update([7, 900, 7], [1.5, -4, 1])
    return found


def answers(thing):
    """What a user can get from it, as a list of arrays. Asking also fills its caches."""
    A, _, Y = planted(12, 20, 2, count=3)
    if isinstance(thing, csrec.Recovery):
        supports = thing.support if isinstance(thing.support, tuple) else [thing.support]
        scalars = thing.residual_norm, thing.n_iter
        words = np.array(thing.status, str), np.array(thing.method, str)
        estimate = -1 if thing.error_estimate is None else thing.error_estimate
        image = [] if thing.image is None else [thing.image]
        return [thing.x, *image, thing.to_sparse().toarray(), *supports, *scalars, estimate, *words]
    if isinstance(thing, csrec.HHSSketch | csrec.ChainingSketch):
        return [repr(thing), (thing + thing).recover().support, thing.recover().values]
    if isinstance(thing, csrec.LassoPath):
        return [thing.lams, thing.x, *answers(thing[1])]
    if isinstance(thing, csrec.Dictionary):
        return [thing.atoms, thing.objectives]
    if isinstance(thing, csrec.Spectrum):
        return [thing.signal, thing.error_estimate]
    if isinstance(thing, csrec.Tones):
        return [thing.frequencies, thing.amplitudes, thing.standard_errors, thing.predict(A[1])]
    if isinstance(thing, csrec.LSHIndex):
        return [thing.nbytes, csrec.ompr(A, A @ np.eye(20)[3], 1, index=thing).x]
    if hasattr(thing, "matvec"):
        m, n = thing.shape
        drawn = [getattr(thing, name) for name in ("chips", "kernel") if hasattr(thing, name)]
        fitted = thing @ csrec.omp(thing, thing @ np.eye(n)[3], min(m, n), rtol=1e-6).x
        products = thing @ np.eye(n), thing.H @ np.eye(m), thing @ np.ones(n, np.float32)
        return [str(thing.dtype), *products, (fitted / abs(fitted).max()).round(4), *drawn]
    if hasattr(thing, "predict"):
        return [thing.predict(A), *answers(thing.result_)]
    if hasattr(thing, "transform"):
        return [thing.transform(Y.T)]
    return [thing(A, Y).x] if callable(thing) else [repr(thing)]


def attributes(thing):
    """Its public attributes that hold plain data. Fields and fitted values are in no signature."""
    plain = np.ndarray | np.generic | int | float | complex | dict | tuple | None
    found = {name: getattr(thing, name, len) for name in dir(thing) if not name.startswith("_")}
    return {
        name: str(value) if isinstance(value, str) else value
        for name, value in found.items()
        if isinstance(value, plain | str) and b"csrec" not in pickle.dumps(value)
    }


def record(folder):
    folder.mkdir(parents=True, exist_ok=True)
    api = public_api()
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in api.items())
    (folder / "api.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    saved = {}
    for name, thing in (operators() | others()).items():
        fresh = pickle.dumps(thing, 4)
        given = [np.asarray(answer) for answer in answers(thing)]
        saved[name] = {"fresh": fresh, "used": pickle.dumps(thing, 4), "answers": given}
        saved[name]["attributes"] = attributes(thing)
    # Functions and classes are pickled by name, as in a saved pipeline or a queued task.
    names = {name: pickle.dumps(look_up(name), 4) for name in api if is_pickled_by_name(name)}
    content = pickle.dumps({"objects": saved, "names": names}, 4)
    (folder / "pickles.xz").write_bytes(lzma.compress(content))


def is_pickled_by_name(dotted):
    owner, member = look_up(dotted.rpartition(".")[0]), look_up(dotted)
    return inspect.ismodule(owner) and not inspect.ismodule(member)


if __name__ == "__main__":
    import promises  # so that pickles name this module, and not __main__

    promises.record(Path(sys.argv[1]))
