from csrec._types import Array

def descend(
    G: Array,
    x: Array,
    gradient: Array,
    level: Array,
    tolerance: Array,
    positive: bool,
    most_sweeps: int,
) -> int: ...
