"""The options that every solver takes, checked once."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

from csrec._results.recovery import Recovery
from csrec._runtime import checks

Callback: TypeAlias = Callable[[Recovery], object]


@dataclass(frozen=True, slots=True)
class Options:
    """As the caller gave them; docs/solvers.md says what they mean. None asks for the default."""

    rtol: float | None = None
    atol: float = 0.0
    max_iter: int | None = None
    callback: Callback | None = None
    progress: bool = False

    def __post_init__(self) -> None:
        if self.rtol is not None:
            checks.number("rtol", self.rtol)
        checks.number("atol", self.atol)
        if self.max_iter is not None:
            checks.integer("max_iter", self.max_iter, 1)
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be callable or None, got {self.callback!r}")
        checks.flag("progress", self.progress)

    def rtol_or(self, default: float) -> float:
        return default if self.rtol is None else float(self.rtol)

    def rtols_or(self, defaults: tuple[float, float]) -> tuple[float, float]:
        """For single and for double precision."""
        return self.rtol_or(defaults[0]), self.rtol_or(defaults[1])

    def max_iter_or(self, default: int) -> int:
        return default if self.max_iter is None else int(self.max_iter)
