from csrec._runtime.types import Array

def shrink(
    band: Array, out: Array, scratch: Array, side: int, shift: int, noise: float
) -> None: ...
