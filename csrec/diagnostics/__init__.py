"""Will a design work? Properties of a matrix, the limits of ℓ1, and measured phase transitions."""

from csrec.diagnostics._limits import donoho_tanner, measurements_needed, welch_bound
from csrec.diagnostics._matrix import adjoint_test, coherence
from csrec.diagnostics._phase import PhaseTransition, phase_transition
from csrec.diagnostics._subsets import Bounds, restricted_isometry, spark

__all__ = [
    "Bounds",
    "PhaseTransition",
    "adjoint_test",
    "coherence",
    "donoho_tanner",
    "measurements_needed",
    "phase_transition",
    "restricted_isometry",
    "spark",
    "welch_bound",
]
