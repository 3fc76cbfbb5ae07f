from csrec._runtime.types import Array

def spread(
    picture: Array, phase: Array, scale: float, planes: Array, totals: Array, first: int, last: int
) -> float: ...
def gather(
    picture: Array,
    phase: Array,
    scale: float,
    planes: Array,
    totals: Array,
    z: int,
    first: int,
    last: int,
    band: Array,
    steps: int,
    rate: float,
    edge: float,
) -> None: ...
