"""Total variation, and the lasso on any transforms of x."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from csrec._results.recovery import Recovery
from csrec._runtime import checks, memory
from csrec._runtime.types import Matrix, Shape
from csrec.operators._algebra.adjoint_check import with_true_adjoint
from csrec.operators._algebra.composites import richer_shape
from csrec.operators._algebra.operator import as_engine
from csrec.operators._algebra.real_view import RealView
from csrec.operators._base.engine import Engine
from csrec.operators._transforms.gradient import GradientEngine
from csrec.solvers._analysis import boxes
from csrec.solvers._analysis.linear_step import Normal
from csrec.solvers._analysis.lines import Lines
from csrec.solvers._analysis.splitting import PICTURE_UNKNOWNS, Splitting
from csrec.solvers._analysis.terms import Penalised
from csrec.solvers._base import docstrings
from csrec.solvers._base.bounds import Bounds
from csrec.solvers._base.driver import CERTIFICATE, drive
from csrec.solvers._base.options import Callback, Options
from csrec.solvers._base.problem import Problem, image_shape
from csrec.solvers._convex.certificate import default_gap

# This is the default tolerance beyond PICTURE_UNKNOWNS, since a picture looks finished by then.
_PICTURE_RTOL = 1e-3
# Both solvers' docstrings describe `rtol` in these words.
_RTOL_DOC = """float, optional
    The `gap` that counts as "optimal". Up to 4,096 unknowns the default is 1e-6, or 1e-4 in single
    precision. Beyond that it is 1e-3."""


def minimise(
    problem: Problem, options: Options, asked: Sequence[Penalised], bounds: Bounds | None
) -> Recovery:
    assert problem.image_shape is not None
    system, first = problem.system, asked[0]
    state = 10 * problem.n + 3 * sum(each.L.shape[0] for each in asked)
    memory.require(state * problem.dtype.itemsize, f"a penalty on {problem.n:,} unknowns")
    data = Normal(system.engine, float(system.scale[0]), problem.image_shape, problem.dtype)
    rtol = options.rtol_or(
        max(default_gap(problem), _PICTURE_RTOL * (problem.n > PICTURE_UNKNOWNS))
    )
    start: Any = functools.partial(Splitting, problem, options, asked, bounds, data, rtol)
    if len(asked) == 1 and isinstance(first.L, GradientEngine) and problem.dtype.kind == "f":
        one_axis = sum(first.L.grid[axis] > 1 for axis in first.L.axes) <= 1
        if one_axis and (bounds is None or bounds.uniform) and (gain := data.multiple_of_identity):
            start = functools.partial(
                Lines, problem, options, first.L, first.lam, bounds, gain, rtol
            )
    result = drive(
        problem,
        options,
        lambda signals: start(boxes.scaled_for(bounds, system, signals)),
        passes=300,
        state=state,
        reports=CERTIFICATE,
    )
    return result if bounds is None else boxes.confined(result, bounds)


@docstrings.image_solver(rtol=_RTOL_DOC)
def total_variation(
    A: Matrix,
    y: ArrayLike,
    lam: float,
    *,
    shape: Shape | None = None,
    isotropic: bool = True,
    boundary: str = "reflect",
    axes: Shape | None = None,
    bounds: tuple[ArrayLike | None, ArrayLike | None] | None = None,
    rtol: float | None = None,
    max_iter: int | None = None,
    x0: ArrayLike | None = None,
    nonneg: bool = False,
    workers: int | None = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Recovery:
    """Minimise ``½‖Ax − y‖₂² + lam * TV(x)``, which favours images with few edges.

    A acts on the pixels, and the result's `image` is x in its shape. There is no step size to
    choose. To denoise, let A be an identity such as ``Diagonal(np.ones(shape))``; real data are
    then solved exactly, in one pass, if TV runs along one axis.

    Parameters
    ----------
    lam : float
        The weight of the penalty.
    isotropic : bool
        TV sums the length of the gradient at each pixel, or else the size of each difference.
    boundary : {"reflect", "periodic"}
        Whether the difference between opposite edges is free, or counts like any other.
    axes : int or tuple of int, optional
        The axes along which to take differences, such as time alone; all by default.

    Examples
    --------
    >>> import numpy as np, csrec
    >>> csrec.total_variation(np.eye(4), [0, 1, 5, 4], 1).x
    array([1., 1., 4., 4.])
    """
    lam, isotropic = checks.number("lam", lam), checks.flag("isotropic", isotropic)
    engine = as_engine(A)
    grid = image_shape(shape, engine.input_shape, engine.shape[1])
    gradient = GradientEngine.checked(grid, axes, boundary)
    box = Bounds.checked(bounds, nonneg, grid)
    problem = Problem.checked(
        engine, y, x0=x0, nonneg=nonneg, workers=workers, image_shape=grid, real=box is not None
    )
    options = Options(rtol, max_iter=max_iter, callback=callback, progress=progress)
    return minimise(problem, options, [Penalised(lam, gradient, isotropic)], box)


def _is_list_of_operators(L: Any) -> bool:
    """A list of lists of numbers is one matrix."""
    return isinstance(L, list | tuple) and all(
        len(getattr(e, "shape", ())) == 2 or np.ndim(e) == 2 for e in L
    )


def _checked_terms(lam: Any, L: Any, n: int) -> list[Penalised]:
    engines = [as_engine(each) for each in (L if _is_list_of_operators(L) else [L])]
    lams = list(lam) if np.ndim(lam) else [lam] * len(engines)
    if not engines or len(lams) != len(engines):
        raise ValueError(
            f"lam must be a number, or one for each of the {len(engines)} operators in L, which "
            f"must not be empty; got {len(lams)}"
        )
    for engine in engines:
        if engine.shape[1] != n:
            hint = "; a synthesis operator goes in as its adjoint, L.H" * (engine.shape[0] == n)
            raise ValueError(f"L must have {n} columns, as A has, got shape {engine.shape}{hint}")
    return [Penalised(checks.number("lam", a), e) for a, e in zip(lams, engines, strict=True)]


@docstrings.image_solver(rtol=_RTOL_DOC)
def analysis_lasso(
    A: Matrix,
    y: ArrayLike,
    lam: float | Sequence[float],
    L: Matrix | Sequence[Matrix],
    *,
    shape: Shape | None = None,
    rtol: float | None = None,
    max_iter: int | None = None,
    x0: ArrayLike | None = None,
    nonneg: bool = False,
    workers: int | None = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Recovery:
    """Minimise ``½‖Ax − y‖₂² + lam * ‖Lx‖₁``, or the same with a sum of such terms.

    A acts on the signal itself, and the result's `image` is x in its shape. There is no step size
    to choose.

    Parameters
    ----------
    lam : float or list of float
        The weight of the penalty, or of each term.
    L : array_like, sparse array or LinearOperator, or a list of them
        What is sparse of x, such as ``UndecimatedWavelet(shape).H`` or ``Gradient(shape)``.

    Examples
    --------
    >>> import numpy as np, csrec
    >>> L = [csrec.Gradient(4), np.eye(4)]  # the fused lasso
    >>> csrec.analysis_lasso(np.eye(4), [0, 1, 5, 4], [1, 0.5], L).x.round(2)
    array([0.5, 0.5, 3.5, 3.5])
    """
    engine = as_engine(A)
    asked, n = _checked_terms(lam, L, engine.shape[1]), engine.shape[1]
    known = richer_shape(engine.input_shape, *(each.L.input_shape for each in asked), (n,))
    grid, transforms = image_shape(shape, known, n), [each.L for each in asked]
    problem = Problem.checked(
        engine, y, x0=x0, nonneg=nonneg, workers=workers, image_shape=grid, transforms=transforms
    )
    options = Options(rtol, max_iter=max_iter, callback=callback, progress=progress)
    box = Bounds.checked(None, nonneg, grid)
    return minimise(problem, options, [_ready(each, problem) for each in asked], box)


def _ready(asked: Penalised, problem: Problem) -> Penalised:
    """With a true adjoint, and for a real x with a real L whose rows may be pairs of parts."""
    L: Engine = asked.L
    L = with_true_adjoint(L, problem.y_dtype) if L.has_foreign else L
    if L.is_complex and problem.dtype.kind != "c":
        return asked._replace(L=RealView(L), paired=True)
    return asked._replace(L=L)
