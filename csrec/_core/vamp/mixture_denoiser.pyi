from csrec._runtime.types import Array

def denoise(
    r: Array, noise: Array, ends: Array, weight: Array, mean: Array, variance: Array
) -> tuple[Array, Array, Array, Array, Array]: ...
