"""Chooses the build of the vectorised loops that every kernel calls."""

cdef extern from "loops.h":
    const csrec_loops* csrec_loops_baseline
    const csrec_loops* csrec_loops_fast()


def available():
    """The builds that this processor can run, fastest last."""
    return ("baseline",) if csrec_loops_fast() == NULL else ("baseline", "avx2")


def current():
    """The build in use."""
    return "baseline" if tables == csrec_loops_baseline else "avx2"


def use(name):
    """Switch builds; tests run on each."""
    global tables
    if name not in available():
        raise ValueError(f"name must be one of {available()}, got {name!r}")
    tables = csrec_loops_baseline if name == "baseline" else csrec_loops_fast()


use(available()[len(available()) - 1])
