from csrec._core.transforms.fftw import Plan
from csrec._runtime.types import Array

ABREAST_BYTES: int

class Grid:
    def __init__(
        self, to_bins: Plan, to_times: Plan, sizes: Array, places: Array, window: Array, pitch: int
    ) -> None: ...

def periodograms(grid: Grid, y: Array, gains: Array, evidence: Array, scratch: Array) -> None: ...
def by_factors(
    grid: Grid,
    y: Array,
    gains: Array,
    prior: Array,
    noise: Array,
    evidence: Array,
    signal: Array,
    pairs: Array,
    lags: Array,
    scratch: Array,
    abreast: Array,
    factors: Array,
) -> None: ...
def by_gradients(
    grid: Grid,
    y: Array,
    gains: Array,
    prior: Array,
    noise: Array,
    evidence: Array,
    signal: Array,
    solved: Array,
    overlaps: Array,
    enough: float,
    steps: int,
    scratch: Array,
    vectors: Array,
) -> None: ...
def update(
    grid: Grid,
    evidence: Array,
    neighbours: Array,
    weights: Array,
    sides: Array,
    factor: float,
    least: Array,
    prior: Array,
    scratch: Array,
) -> None: ...
