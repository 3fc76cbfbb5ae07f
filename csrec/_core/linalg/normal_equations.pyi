from csrec._runtime.types import Array

def direct(G: Array, rhs: Array, lapack_from: int) -> tuple[Array, Array]: ...
def gram_product(G: Array, p: Array, out: Array, active: Array) -> None: ...
def column_product(atoms: Array, p: Array, out: Array, active: Array) -> None: ...
def descend(
    x: Array,
    gradient: Array,
    p: Array,
    Gp: Array,
    energy: Array,
    floor: Array,
    rtol: float,
    active: Array,
    conjugate: bool,
) -> int: ...
