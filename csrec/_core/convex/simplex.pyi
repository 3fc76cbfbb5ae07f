from csrec._runtime.types import Array

def factorise(atoms: Array) -> Array: ...
def pivot(
    tableau: Array,
    atoms: Array,
    costs: Array,
    x: Array,
    sign: Array,
    tolerance: float,
    most_pivots: int,
) -> bool: ...
