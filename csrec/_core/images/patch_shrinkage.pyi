from collections.abc import Sequence

from csrec._runtime.types import Array

MOST_OFFSETS: int
MOST_CHANNELS: int

def shrink(
    image: Array,
    guide: Array,
    totals: Array,
    offsets: Array,
    itself: int,
    corner: Sequence[int],
    counts: Sequence[int],
    colour: int,
    size: int,
) -> None: ...
