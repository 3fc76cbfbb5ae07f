from typing import Any

from csrec._core.whole.unit_atoms import UnitAtoms
from csrec._runtime.types import Array

class Recipe:
    convex: bool
    real_only: bool
    always_rough: bool
    usual_atoms: int
    def __init__(
        self,
        method: str,
        k: int,
        most_steps: int,
        rtol: tuple[float, float],
        fit_rtol: tuple[float, float],
        *,
        atol: float = ...,
        level: float = ...,
        positive: bool = ...,
        order_recursive: bool = ...,
        new: int = ...,
        halting: Any = ...,
        weights: Array | None = ...,
        path: Array | None = ...,
    ) -> None: ...

def solve(
    matrix: UnitAtoms, recipe: Recipe, y: Array, table: Array | None
) -> tuple[tuple[Array, Array, Array], tuple[Array, Array, Array], tuple[Any, Any]] | None: ...
