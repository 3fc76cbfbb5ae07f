from csrec._types import Array

def gram_omp(
    G: Array,
    correlation: Array,
    to_explain: Array,
    floor: Array,
    k: int,
    scratch: Array,
    certain: bool,
) -> tuple[Array, Array, Array]: ...
def shortlist_omp(
    L: Array,
    held: Array,
    correlation: Array,
    shortlist: Array,
    G: Array,
    held_row: Array,
    shortlist_row: Array,
    runner_up: float,
    coherence: float,
    to_explain: float,
    floor: float,
) -> None: ...
