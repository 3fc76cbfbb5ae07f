from csrec._runtime.types import Array

def accumulate(
    y: Array, starts: Array, index: Array, value: Array, usage: Array, targets: Array
) -> None: ...
def sweep(atoms: Array, usage: Array, targets: Array, pace: float, positive: bool) -> None: ...
def refit(
    atoms: Array,
    residuals: Array,
    starts: Array,
    users: Array,
    value: Array,
    positive_atoms: bool,
    positive_values: bool,
) -> None: ...
