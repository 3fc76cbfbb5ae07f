from csrec._core.transforms.fftw import Plan
from csrec._runtime.types import Array

class Periodogram:
    def __init__(
        self, plan: Plan, places: Array, windows: Array, heights: Array, scratch: Array
    ) -> None: ...
    def peak(self, rows: Array) -> tuple[float, int]: ...
