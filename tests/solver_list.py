"""Every solver, as one kind of call. A new solver gets the contract's tests by joining SOLVERS."""

import inspect
from dataclasses import dataclass, field

import numpy as np
import pytest
from problems import accuracy, error

import csrec


@dataclass(frozen=True)
class Solver:
    name: str
    options: dict = field(default_factory=dict)

    @property
    def function(self):
        return getattr(csrec, self.name)

    def takes(self, option):
        return option in inspect.signature(self.function).parameters

    @property
    def convex(self):
        return self.name in ("lasso", "basis_pursuit", "dantzig")

    @property
    def greedy(self):
        """Whether it is told k, and solves each signal on its own."""
        return self.takes("k") and self.name not in ("recover", "rank_aware_omp")

    def __call__(self, A, y, k, *, lam=1e-3, **options):
        """Solve for a k-sparse x. `lam` suits unit columns and entries near one."""
        if self.takes("lam"):
            options["lam"] = lam
        elif self.takes("k") and self.name != "recover":
            options["k"] = k
        return self.function(A, y, **self.options, **options)

    def assert_recovers(self, result, x, dtype=float):
        """Exactly, or as nearly as a small penalty allows."""
        assert result.status == ("optimal" if self.convex else "fit")
        if self.takes("lam"):
            assert error(result.x, x) < 0.01
        else:
            assert result.support.tolist() == np.flatnonzero(x).tolist()
            assert error(result.x, x) < accuracy(dtype)


NAMES = [
    *("cosamp", "omp", "ompr", "htp", "iht", "subspace_pursuit", "two_stage"),
    *("stomp", "romp", "dthresh", "thresh_ii", "rank_aware_omp"),
    *("lasso", "basis_pursuit", "dantzig", "vamp", "recover"),
]
SOLVERS = {name: Solver(name) for name in NAMES} | {"cosamp cg": Solver("cosamp", {"lstsq": "cg"})}


def solvers(which=lambda solver: True):
    """Runs a test on each solver that passes, as its argument `solve`."""
    chosen = {name: solver for name, solver in SOLVERS.items() if which(solver)}
    return pytest.mark.parametrize("solve", chosen.values(), ids=chosen)


def accepting(option):
    return solvers(lambda solver: solver.takes(option))


def assert_honest(result, A, y, rtol=1e-10):
    assert np.isfinite(result.x).all()
    residual = np.linalg.norm(y - A @ result.x)
    assert result.residual_norm == pytest.approx(residual, abs=1e-11 * np.linalg.norm(y))
    if result.status == "fit":
        assert result.residual_norm <= rtol * np.linalg.norm(y)
