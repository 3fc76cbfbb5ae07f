from csrec._runtime.types import Array

def finish(
    G: Array, x: Array, g: Array, level: Array, tolerance: float, positive: bool, most_pivots: int
) -> None: ...
