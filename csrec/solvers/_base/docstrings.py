"""The docstring entries that solvers share, so that an option is described once."""

import inspect
import re
import textwrap
from collections.abc import Callable
from typing import TypeVar

F = TypeVar("F", bound=Callable[..., object])

# The names of the solvers that take A and y and return a sparse vector.
SOLVER_NAMES: list[str] = []

_ENTRIES = {
    "A": """array_like, sparse array or LinearOperator, shape (m, n)
    What measured the signal.""",
    "y": """array_like, shape (m,) or (m, B)
    The measurements; in a batch, one signal a column.""",
    "k": """int
    The most nonzero entries, from 1 to min(m, n).""",
    "rtol": """float, optional
    Stop at ``‖y − Ax‖₂ ≤ max(rtol * ‖y‖₂, atol)``. The default is 1e-10, or 1e-5 in single
    precision.""",
    "atol": """float
    See `rtol`. Set it to the norm of the noise, if that is known.""",
    "max_iter": """int, optional
    The iteration limit. Reaching it gives one `ConvergenceWarning`.""",
    "x0": """array_like, shape (n,) or (n, B), optional
    A warm start.""",
    "nonneg": """bool
    Find a real x ≥ 0.""",
    "joint": """bool
    The signals of the batch share one support. Norms and tolerances are then over all of them,
    and they end together.""",
    "groups": """int or array_like of int, shape (n,), optional
    Atoms that are zero or nonzero together: the length of consecutive blocks, or a label for
    each atom. k then counts groups, and ``‖x‖₁`` is the sum of the groups' ℓ2 norms.""",
    "weights": """array_like, optional
    A factor of at least zero for each atom's term in ``‖x‖₁``; with `groups`, for each group, in
    the order of their labels.""",
    "uncertainty": """array_like, optional
    Each measurement's standard deviation, up to a common factor, which is learned. It broadcasts
    to y, or has one entry for each row. Infinity leaves a measurement out, whatever its value.""",
    "bounds": """(low, high), optional
    Limits on a real x. Each is a number, an array of the image's shape, or None. Equal limits give
    a region that is known, such as zero outside a disc.""",
    "shape": """int or tuple of int, optional
    The shape of x. csrec's own operators know it; for any other, x is 1-D unless this is given.""",
    "workers": """int, optional
    The cores to use in all, BLAS and FFTW included. None means every available core, and
    negative values count back from that, as in `scipy.fft`.""",
    "callback": """callable, optional
    Called after each iteration with the current `Recovery`, of the whole batch if there is
    one. It stops the solver by raising `StopIteration`.""",
    "progress": """bool
    Show a progress bar.""",
}
_GAP = """float, optional
    The relative duality gap that counts as "optimal": 1e-6 by default, or 1e-4 in single
    precision."""
_RETURNS = """Returns
-------
Recovery
    The signal, and how the solver ended.
"""


def convex_solver(function: F) -> F:
    return solver(function, rtol=_GAP)


def solver(function: F, **meanings: str) -> F:
    """`completed`, and listed among the solvers that the estimators may name."""
    SOLVER_NAMES.append(function.__name__)
    return completed(function, **meanings)


def image_solver(**meanings: str) -> Callable[[F], F]:
    return lambda function: completed(function, **meanings)


def returning(what: str) -> Callable[[F], F]:
    """For a function whose result is no `Recovery`."""
    return lambda function: completed(function, f"Returns\n-------\n{what}\n")


def completed(function: F, returns: str = _RETURNS, /, **meanings: str) -> F:
    """Complete a solver's Parameters section in the order of its signature, and add Returns."""
    if function.__doc__ is None:  # python -OO
        return function
    head, heading, rest = inspect.cleandoc(function.__doc__).partition("Parameters\n----------\n")
    own, _, tail = ("\n" + rest).partition("\n\n")
    entries = _ENTRIES | meanings | dict(re.findall(r"^(\w+) : (.*(?:\n .*)*)", own, re.MULTILINE))
    missing = [name for name in inspect.signature(function).parameters if name not in entries]
    if missing or not heading:
        raise TypeError(
            f"the docstring of {function.__name__} needs a Parameters section, with an entry for "
            f"each parameter that is not a shared one: {missing}"
        )
    listed = "".join(
        f"{name} : {entries[name]}\n" for name in inspect.signature(function).parameters
    )
    text = f"{head}Parameters\n----------\n{listed}\n{returns}\n{tail}\n"
    function.__doc__ = textwrap.indent(text, "    ").lstrip()
    return function
