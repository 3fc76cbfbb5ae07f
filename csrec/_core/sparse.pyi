from csrec._types import Array

def encode(
    starts: Array, rows: Array, data: Array, index: Array | None, value: Array, out: Array
) -> None: ...
def restrict(
    starts: Array, rows: Array, data: Array, r: Array, index: Array | None, out: Array
) -> None: ...
