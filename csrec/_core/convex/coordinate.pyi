from csrec._runtime.types import Array

def descend(
    G: Array,
    x: Array,
    gradient: Array,
    level: Array,
    tolerance: Array,
    positive: bool,
    most_sweeps: int,
) -> Array: ...
def descend_columns(
    starts: Array,
    rows: Array | None,
    data: Array,
    atoms: Array,
    scale: Array,
    x: Array,
    r: Array,
    level: Array,
    tolerance: Array,
    positive: bool,
    most_sweeps: int,
) -> bool: ...
