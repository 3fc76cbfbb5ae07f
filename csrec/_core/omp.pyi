from csrec._types import Array

def state_size(n: int, k: int, itemsize: int) -> int: ...
def gram_omp(
    G: Array,
    correlation: Array,
    to_explain: Array,
    floor: Array,
    k: int,
    state: Array,
    atoms: Array | None = None,
    y: Array | None = None,
    residual: Array | None = None,
) -> tuple[Array, Array, Array]: ...
def shortlist_omp(
    L: Array,
    held: Array,
    correlation: Array,
    shortlist: Array,
    G: Array,
    runner_up: Array,
    coherence: float,
    to_explain: Array,
    floor: Array,
) -> None: ...
def extend(
    L: Array,
    held: Array,
    first: int,
    last: int,
    Q: Array,
    r: Array,
    index: Array,
    atoms: Array,
    floor: float,
    tolerance: float,
) -> bool: ...
