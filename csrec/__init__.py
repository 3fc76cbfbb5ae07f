"""Recover sparse signals from few linear measurements."""

try:
    from csrec._core import simd as _simd  # noqa: F401
except ImportError as error:
    raise ImportError(
        "csrec's compiled kernels did not load. If Python was started in a checkout, the csrec/ "
        "folder there hides the installed package: start it elsewhere, or run `make test` once "
        "and use .venv/bin/python."
    ) from error

from csrec import ensembles
from csrec._result import ConvergenceWarning, Recovery, Status
from csrec.operators._building import Diagonal, Subsample, vstack
from csrec.operators._convolution import Convolution
from csrec.operators._dct import DCT, PartialDCT
from csrec.operators._dense import Dense
from csrec.operators._fourier import PartialFourier
from csrec.operators._hadamard import PartialHadamard
from csrec.operators._hardware import RandomConvolution, RandomDemodulator
from csrec.operators._wavelet import Wavelet
from csrec.sketches._chaining import ChainingSketch
from csrec.sketches._hhs import HHSSketch
from csrec.solvers._basis_pursuit import basis_pursuit
from csrec.solvers._cosamp import cosamp
from csrec.solvers._dantzig import dantzig
from csrec.solvers._iht import iht
from csrec.solvers._lasso import lasso
from csrec.solvers._lsh import LSHIndex
from csrec.solvers._omp import omp
from csrec.solvers._ompr import htp, ompr
from csrec.solvers._rank_aware import rank_aware_omp
from csrec.solvers._recover import recover
from csrec.solvers._stagewise import romp, stomp, thresh_ii
from csrec.solvers._two_stage import dthresh, subspace_pursuit, two_stage
from csrec.solvers._vamp import vamp

__version__ = "0.1.0"

__all__ = [
    "DCT",
    "ChainingSketch",
    "ConvergenceWarning",
    "Convolution",
    "Dense",
    "Diagonal",
    "HHSSketch",
    "LSHIndex",
    "PartialDCT",
    "PartialFourier",
    "PartialHadamard",
    "RandomConvolution",
    "RandomDemodulator",
    "Recovery",
    "Status",
    "Subsample",
    "Wavelet",
    "basis_pursuit",
    "cosamp",
    "dantzig",
    "dthresh",
    "ensembles",
    "htp",
    "iht",
    "lasso",
    "omp",
    "ompr",
    "rank_aware_omp",
    "recover",
    "romp",
    "stomp",
    "subspace_pursuit",
    "thresh_ii",
    "two_stage",
    "vamp",
    "vstack",
]

# Imported on first use, since most need another package.
_ON_DEMAND = ("diagnostics", "distributed", "estimators", "plot")


def __getattr__(name: str) -> object:
    if name in _ON_DEMAND:
        return __import__(f"csrec.{name}", fromlist=[name])
    raise AttributeError(f"module 'csrec' has no attribute {name!r}")
