"""Recover sparse signals from few linear measurements."""

try:
    from csrec._core import simd as _simd  # noqa: F401
except ImportError as error:
    raise ImportError(
        "csrec's compiled kernels did not load. If Python was started in a checkout, the csrec/ "
        "folder there hides the installed package: start it elsewhere, or run `make test` once "
        "and use .venv/bin/python."
    ) from error

from csrec._result import ConvergenceWarning, Recovery, Status
from csrec.operators._dense import Dense
from csrec.operators._fourier import PartialFourier
from csrec.solvers._cosamp import cosamp

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "Dense",
    "PartialFourier",
    "Recovery",
    "Status",
    "cosamp",
]
