"""Telling the user how a call is going: progress bars and warnings."""

import contextlib
import contextvars
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from types import FrameType

from csrec._runtime import checks


class ConvergenceWarning(UserWarning):
    """A solver reached its iteration limit, or found no answer that the data support.

    Examples
    --------
    >>> import warnings, csrec
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", csrec.ConvergenceWarning)
    """


@contextlib.contextmanager
def bar(progress: bool, total: int | None, unit: str) -> Iterator[Callable[[int], None]]:
    """A function that advances a progress bar, from any thread."""
    if not checks.flag("progress", progress):
        yield lambda _: None
        return
    from tqdm.auto import tqdm

    lock = threading.Lock()
    with tqdm(total=total, unit=unit) as shown:

        def advance(amount: int) -> None:
            with lock:
                shown.update(amount)

        yield advance


_withheld = contextvars.ContextVar[list[str] | None]("withheld", default=None)


@contextlib.contextmanager
def trying() -> Iterator[list[str]]:
    """Within this, a solver does not warn: it is only a candidate. The list gets its messages."""
    messages: list[str] = []
    token = _withheld.set(messages)
    try:
        yield messages
    finally:
        _withheld.reset(token)


def warn(message: str) -> None:
    """A ConvergenceWarning that points at the caller's own line, unless within `trying`."""
    if (withheld := _withheld.get()) is not None:
        withheld.append(message)
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("csrec."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ConvergenceWarning, stacklevel=level)
