from csrec._runtime.types import Array

def differences(x: Array, out: Array, size: int, step: int, wrap: bool) -> None: ...
def add_adjoint(s: Array, out: Array, size: int, step: int, wrap: bool, factor: float) -> None: ...
def advance(v: Array, w: Array, s: Array, parts: int, level: float, pace: float) -> None: ...
def advance_gradient(
    x: Array,
    w: Array,
    s: Array,
    sizes: Array,
    steps: Array,
    parts: int,
    isotropic: bool,
    wrap: bool,
    level: float,
    pace: float,
) -> None: ...
def survey(v: Array, w: Array, s: Array, parts: int) -> list[float]: ...
