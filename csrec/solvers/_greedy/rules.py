"""What sets one greedy algorithm apart from another, besides its step."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

from csrec._core.whole.whole_solve import Recipe
from csrec._runtime import checks
from csrec._runtime.sparse import Sparse
from csrec._runtime.types import Array
from csrec.solvers._base.options import Options
from csrec.solvers._base.problem import FIT_RTOL, Problem
from csrec.solvers._base.system import System
from csrec.solvers._base.whole import RecipeFor

# (system, residuals, which of them have just stalled, count): the strongest new atoms.
Search: TypeAlias = Callable[[System, Array, Array, int], Sparse]

# A step adds at most this share of m − k new atoms, so that its fit stays overdetermined. On
# Gaussian matrices near the phase transition, 0.35 to 0.7 recover alike.
_NEW_ATOM_SHARE = 0.6
# `Halting.gain` for the algorithms that swap atoms in and out of a support of size k. It is small
# because swapping one atom of many gains little, and is still progress.
SWAP_MIN_GAIN = 1e-4
# `Halting.settled` for the same algorithms: a stall that moves the residual by at most this
# fraction of its norm is a fixed point. It is loose enough to allow for their rough fits.
SWAP_FIXED_POINT_RTOL = 0.05


@dataclass(frozen=True, slots=True)
class Halting:
    """When a signal that does not fit is stationary.

    A step stalls if it fails to cut the best residual by the fraction `gain`. A signal halts after
    `patience` stalls in a row, or after one that moves the residual by no more than the fraction
    `settled`: a search that still jumps about may yet find the signal.
    """

    patience: int = 8
    gain: float = 1e-3
    settled: float = 1e-6
    # The new atoms allowed in a leap out of such a settled point, instead of halting there.
    leap: int = 0


# For algorithms that only add atoms: a step is progress however little it explains.
EVERY_ATOM_COUNTS = Halting(patience=1, gain=0)


@dataclass(frozen=True, slots=True)
class Rules:
    # The most atoms, or groups, in an iterate.
    k: int
    # The iteration limit, unless the caller gives one.
    max_iter: int
    halting: Halting = Halting()
    # Whether solves that only steer the search may be approximate.
    rough: bool = True
    # Whether the answer is the least-squares fit on its support.
    refit: bool = True
    # Whether that holds even for a search that was cut short.
    refit_unfinished: bool = True
    # Whether fits update one Cholesky factor.
    factored: bool = False
    # The method and the step limit of `LeastSquares`, for fits that do not.
    lstsq: str = "auto"
    lstsq_iter: int | None = None
    # Stands in for the product with A that looks for new atoms, at a least-squares fit.
    search: Search | None = None


def most_atoms(problem: Problem, k: int) -> int:
    """The atoms in k groups."""
    return min(k * problem.group_size, problem.n)


def room(m: float, k: int, wanted: int) -> int:
    """How many atoms may join k others, so that their fit to m rows stays well overdetermined."""
    return max(1, min(wanted, int(_NEW_ATOM_SHARE * (m - k))))


def group_room(problem: Problem, k: int, wanted: int) -> int:
    """The same for the problem's atoms or groups."""
    return room(problem.system.shape[0] / problem.group_size, k, wanted)


def recipe(
    method: str, shape: tuple[int, int], rules: Rules, options: Options, **settings: Any
) -> Recipe:
    """The settings for a whole solve in one kernel call."""
    limits = options.max_iter_or(rules.max_iter), options.rtols_or(FIT_RTOL), FIT_RTOL
    return Recipe(method, rules.k, *limits, atol=options.atol, halting=rules.halting, **settings)


def recipe_for(method: str, rules_for: Callable[[int, int], tuple[Rules, int]]) -> RecipeFor:
    """For a solver whose rules, and new atoms in a step, follow from m and k."""

    def build(
        shape: tuple[int, int],
        k: int,
        *,
        rtol: float | None = None,
        atol: float = 0.0,
        max_iter: int | None = None,
    ) -> Recipe | None:
        rules, new = rules_for(shape[0], checks.integer("k", k, 1, min(shape)))
        return recipe(method, shape, rules, Options(rtol, atol, max_iter), new=new)

    return build
