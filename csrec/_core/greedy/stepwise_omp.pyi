from csrec._runtime.types import Array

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
