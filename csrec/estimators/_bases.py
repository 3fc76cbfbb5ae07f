"""What the scikit-learn estimators share."""

import inspect
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import csrec
from csrec._results.recovery import Recovery
from csrec._runtime import checks, extras, pickling
from csrec._runtime.types import Array, DType, Matrix
from csrec.solvers._base.docstrings import SOLVER_NAMES

with extras.needing("estimators"):
    from sklearn.base import BaseEstimator

_VERSION_KEY = "_csrec_pickle_version"


class _Prepared(NamedTuple):
    atoms: Array
    operator: csrec.Dense


class Versioned(BaseEstimator):  # type: ignore[misc]
    """Keeps a dictionary's set-up between calls. Its pickles have a version."""

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), _VERSION_KEY: pickling.VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        pickling.check_version(state.pop(_VERSION_KEY, 0))
        super().__setstate__(state)

    def _prepared(self, atoms: Array, dtype: DType) -> csrec.Dense:
        """The operator for these rows. A copy of them shows whether they have changed."""
        kept = _PREPARED.get(self)
        if kept is None or kept.operator.dtype != dtype or not np.array_equal(kept.atoms, atoms):
            _PREPARED[self] = kept = _Prepared(atoms.copy(), csrec.Dense(atoms.astype(dtype).T))
        return kept.operator


# It is beside the estimators, since `transform` must not change their attributes.
_PREPARED: weakref.WeakKeyDictionary[Versioned, _Prepared] = weakref.WeakKeyDictionary()


class Solving(Versioned):
    """Calls a solver by name, with those of the estimator's parameters that are set."""

    solver: str
    options: dict[str, Any] | None

    def _function(self) -> Callable[..., Recovery]:
        name = checks.choice("solver", self.solver, sorted(SOLVER_NAMES))
        return getattr(csrec, name)  # type: ignore[no-any-return]

    def _solve(self, A: Matrix, y: Array) -> Recovery:
        function, given = self._function(), dict(self.options or {})
        given |= {
            p: getattr(self, p) for p in ("k", "lam", "sigma") if getattr(self, p) is not None
        }
        if self.nonneg:
            given["nonneg"] = self.nonneg
        accepted = inspect.signature(function).parameters
        if unknown := [name for name in given if name not in accepted]:
            raise ValueError(f"solver {self.solver!r} does not take {', '.join(unknown)}")
        if "lam" in accepted and "lam" not in given:
            raise ValueError(f"solver {self.solver!r} needs lam, got None")
        needs_k = "k" in accepted and self.solver != "recover"
        if needs_k and not (self.solver == "omp" and {"atol", "rtol"} & set(given)):
            given.setdefault("k", max(1, min(A.shape[1] // 10, A.shape[0])))
        return function(A, y, **{"workers": self.workers, **given})
