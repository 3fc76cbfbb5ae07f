"""Recover sparse signals from few linear measurements."""

try:
    from csrec._core.loops import simd as _simd  # noqa: F401
except ImportError as error:
    raise ImportError(
        "csrec's compiled kernels did not load. If Python was started in a checkout, the csrec/ "
        "folder there hides the installed package: start it elsewhere, or run `make test` once "
        "and use .venv/bin/python."
    ) from error

from csrec import ensembles, mri
from csrec._compat import unversioned_pickles as _unversioned_pickles
from csrec._results.recovery import Recovery, Status
from csrec._runtime.progress import ConvergenceWarning
from csrec.operators._algebra.blocks import Blockwise, hstack
from csrec.operators._algebra.building import Dense, Diagonal, Subsample, vstack
from csrec.operators._algebra.series import block_diag
from csrec.operators._fourier.convolution import Convolution
from csrec.operators._fourier.nonuniform import NonuniformFourier
from csrec.operators._fourier.partial import PartialFourier
from csrec.operators._transforms.dct import DCT, PartialDCT
from csrec.operators._transforms.gradient import Gradient
from csrec.operators._transforms.hadamard import PartialHadamard
from csrec.operators._transforms.hardware import RandomConvolution, RandomDemodulator
from csrec.operators._transforms.undecimated import UndecimatedWavelet
from csrec.operators._transforms.wavelet import Wavelet
from csrec.sketches._chaining import ChainingSketch
from csrec.sketches._hhs import HHSSketch
from csrec.solvers._analysis.problems import analysis_lasso, total_variation
from csrec.solvers._auto.recover import recover
from csrec.solvers._convex.basis_pursuit import basis_pursuit
from csrec.solvers._convex.dantzig import dantzig
from csrec.solvers._convex.lasso import lasso
from csrec.solvers._convex.path import LassoPath, lasso_path
from csrec.solvers._dictionary.learn import Dictionary, learn_dictionary
from csrec.solvers._greedy.cosamp import cosamp
from csrec.solvers._greedy.dthresh import dthresh
from csrec.solvers._greedy.htp import htp
from csrec.solvers._greedy.iht import iht
from csrec.solvers._greedy.lsh import LSHIndex
from csrec.solvers._greedy.omp import omp
from csrec.solvers._greedy.ompr import ompr
from csrec.solvers._greedy.rank_aware_omp import rank_aware_omp
from csrec.solvers._greedy.romp import romp
from csrec.solvers._greedy.stomp import stomp
from csrec.solvers._greedy.subspace_pursuit import subspace_pursuit
from csrec.solvers._greedy.thresh_ii import thresh_ii
from csrec.solvers._greedy.two_stage import two_stage
from csrec.solvers._images.recover import recover_image
from csrec.solvers._spectra.recover import Spectrum, recover_spectrum
from csrec.solvers._spectra.tones import Tones, find_tones
from csrec.solvers._vamp.solver import vamp

__version__ = "0.2.0"

__all__ = [
    "DCT",
    "Blockwise",
    "ChainingSketch",
    "ConvergenceWarning",
    "Convolution",
    "Dense",
    "Diagonal",
    "Dictionary",
    "Gradient",
    "HHSSketch",
    "LSHIndex",
    "LassoPath",
    "NonuniformFourier",
    "PartialDCT",
    "PartialFourier",
    "PartialHadamard",
    "RandomConvolution",
    "RandomDemodulator",
    "Recovery",
    "Spectrum",
    "Status",
    "Subsample",
    "Tones",
    "UndecimatedWavelet",
    "Wavelet",
    "analysis_lasso",
    "basis_pursuit",
    "block_diag",
    "cosamp",
    "dantzig",
    "dthresh",
    "ensembles",
    "find_tones",
    "hstack",
    "htp",
    "iht",
    "lasso",
    "lasso_path",
    "learn_dictionary",
    "mri",
    "omp",
    "ompr",
    "rank_aware_omp",
    "recover",
    "recover_image",
    "recover_spectrum",
    "romp",
    "stomp",
    "subspace_pursuit",
    "thresh_ii",
    "total_variation",
    "two_stage",
    "vamp",
    "vstack",
]

# A pickle names a class or a function by its module. The public one is the one that stays.
for _name in __all__:
    if _name not in ("ensembles", "mri"):
        globals()[_name].__module__ = __name__
_unversioned_pickles.install(globals())

# Imported on first use, since most need another package.
_ON_DEMAND = ("diagnostics", "distributed", "estimators", "plot")


def __getattr__(name: str) -> object:
    if name in _ON_DEMAND:
        return __import__(f"csrec.{name}", fromlist=[name])
    raise AttributeError(f"module 'csrec' has no attribute {name!r}")
