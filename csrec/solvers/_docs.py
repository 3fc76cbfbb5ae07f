"""The docstring entries that solvers share, so that an option is described once."""

import inspect
import re
import textwrap
from collections.abc import Callable
from typing import TypeVar

F = TypeVar("F", bound=Callable[..., object])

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
    "workers": """int, optional
    The cores to use in all, BLAS and FFTW included. None means every available core, and
    negative values count back from that, as in `scipy.fft`.""",
    "callback": """callable, optional
    Called after each iteration with the current `Recovery`, of the whole batch if there is
    one. It stops the solver by raising `StopIteration`.""",
    "progress": """bool
    Show a progress bar.""",
}
_RETURNS = """Returns
-------
Recovery
    The signal, and how the solver ended.
"""


def solver(function: F) -> F:
    """Complete a solver's Parameters section in the order of its signature, and add Returns."""
    if function.__doc__ is None:  # python -OO
        return function
    head, _, rest = inspect.cleandoc(function.__doc__).partition("Parameters\n----------\n")
    own, _, tail = ("\n" + rest).partition("\n\n")
    entries = _ENTRIES | dict(re.findall(r"^(\w+) : (.*(?:\n .*)*)", own, re.MULTILINE))
    listed = "".join(
        f"{name} : {entries[name]}\n" for name in inspect.signature(function).parameters
    )
    text = f"{head}Parameters\n----------\n{listed}\n{_RETURNS}\n{tail}\n"
    function.__doc__ = textwrap.indent(text, "    ").lstrip()
    return function
