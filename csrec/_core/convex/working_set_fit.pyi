from collections.abc import Callable
from typing import Any

from csrec._runtime.types import Array, DType

class Fitter:
    work: float
    def __init__(
        self, m: int, signals: int, positive: bool, dtype: DType, checkpoint: Callable[[], None]
    ) -> None: ...
    def hold(
        self, edges: Array, weights: Array, columns: Any, gram: Array | None, column_price: float
    ) -> None: ...

def stage_factor(weakest: float) -> float: ...
def rough_share(strongest: float) -> float: ...
def secant_step(miss: float, slope: float) -> float: ...
def fit(
    f: Fitter,
    x: Array,
    start: Array,
    residual: Array,
    correlation: Array,
    y_norm: Array,
    lam: Array,
    share: Array,
    rough: bool,
    search: Any,
    first: int,
    budget: float,
) -> int: ...
