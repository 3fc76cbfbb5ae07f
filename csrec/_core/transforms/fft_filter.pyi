from csrec._core.transforms.fftw import Plan
from csrec._runtime.types import Array

def transform_slabs(
    plan: Plan | None,
    x: Array,
    weights: Array | None,
    starts: Array,
    scratch: Array,
    spectra: Array,
) -> None: ...
def restore_slabs(
    plan: Plan | None,
    out: Array,
    weights: Array | None,
    starts: Array,
    scratch: Array,
    spectra: Array,
    level: Array | None,
    add: bool,
) -> None: ...
def filter_across(
    forward: Plan | None,
    backward: Plan | None,
    spectra: Array,
    columns: Array,
    gains: Array,
    scratch: Array,
) -> None: ...
def filter_views(
    within: tuple[Plan | None, Plan | None],
    across_plans: tuple[Plan | None, Plan | None],
    x: Array,
    before: Array,
    after: Array,
    out: Array,
    starts: Array,
    slabs: Array,
    strips: Array,
    spectra: Array,
    columns: Array,
    gains: Array,
    level: Array | None,
) -> None: ...
