"""How csrec's objects are pickled: as the arguments that build them, and a version.

A pickle never holds a cache or the layout of a buffer, so the inside of a class is free to change.
To change its arguments, raise `VERSION` and add an upgrade in `csrec._old_pickles`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

VERSION = 1
VERSION_KEY = "csrec_pickle_version"


class Saved(NamedTuple):
    """The arguments that build an object, and any attributes that its user added."""

    arguments: dict[str, Any]
    attributes: dict[str, Any]


# For each class, how to read the state in a pickle that has no version.
UNVERSIONED: dict[type, Callable[[Any], Saved]] = {}


def check_version(version: int) -> None:
    if version > VERSION:
        raise ValueError(
            f"this pickle has format version {version}, but this csrec reads up to {VERSION}: "
            "upgrade csrec"
        )


class Rebuilt:
    """An object that a pickle builds again from its arguments."""

    def _saved(self) -> Saved:
        raise NotImplementedError

    def _rebuild(self, *args: Any, **arguments: Any) -> None:
        """By default this is csrec's own constructor, also under a user's subclass."""
        own = next(c for c in type(self).__mro__ if c.__module__.partition(".")[0] == "csrec")
        own.__init__(self, *args, **arguments)  # type: ignore[misc]

    def __getstate__(self) -> dict[str, Any]:
        return {VERSION_KEY: VERSION, **self._saved()._asdict()}

    def __setstate__(self, state: Any) -> None:
        if isinstance(state, dict) and VERSION_KEY in state:
            check_version(state[VERSION_KEY])
            saved = Saved(state["arguments"], state["attributes"])
        else:
            saved = next(UNVERSIONED[c] for c in type(self).__mro__ if c in UNVERSIONED)(state)
        vars(self).update(saved.attributes)
        self._rebuild(**saved.arguments)
