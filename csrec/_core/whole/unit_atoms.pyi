from csrec._runtime.types import Array

class UnitAtoms:
    rows: Array
    usable: bool
    def __init__(self, A: Array) -> None: ...
    def single_rows(self) -> Array: ...
