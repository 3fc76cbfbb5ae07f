"""Optional dependencies."""

import contextlib
from collections.abc import Iterator


@contextlib.contextmanager
def needing(extra: str) -> Iterator[None]:
    """Turn a failed import into a message that names the extra to install."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"this part of csrec needs {error.name}: install csrec with its {extra!r} extra, "
            f"as in pip install '.[{extra}]'",
            name=error.name,
        ) from error
