from csrec._runtime.types import Array

ORTHOGONAL_WITHIN: int

def lasso(
    size: Array,
    peak: Array,
    pairing: Array,
    lam: Array,
    residual: Array,
    theta: Array,
    rounding: Array,
) -> Array: ...
def ball(size: Array, peak: Array, sigma: Array, y: Array, theta: Array) -> Array: ...
def constrained(size: Array, peak: Array, value: Array) -> Array: ...
