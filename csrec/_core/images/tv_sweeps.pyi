from csrec._runtime.types import Array

class Variation:
    def __init__(
        self,
        size: int,
        strides: list[tuple[int, int]],
        parts: int,
        isotropic: bool,
        positive: bool,
        lam: float,
    ) -> None: ...
    def sweep(self, noisy: Array, x: Array, ahead: Array, paces: Array) -> None: ...
    def weigh(self, noisy: Array, x: Array) -> list[float]: ...
