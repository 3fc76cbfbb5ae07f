from csrec._runtime.types import Array

def across_rows(
    source: Array, target: Array, taps: Array, side: Array, shift: Array, analysis: bool
) -> None: ...
def along_rows(
    samples: Array,
    approximations: Array,
    details: Array,
    taps: Array,
    side: Array,
    shift: Array,
    analysis: bool,
    parts: int,
    spare: Array,
) -> None: ...
