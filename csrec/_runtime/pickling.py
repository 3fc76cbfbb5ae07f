"""How csrec's objects are pickled: as the arguments that build them, and a version.

A pickle never holds a cache or the layout of a buffer, so the inside of a class is free to change.
To change its arguments, raise `VERSION` and convert the older ones in `rebuild`. Every pickle names
that function, so it keeps its name and this module.
"""

from collections.abc import Callable
from dataclasses import fields
from typing import Any, ClassVar, Self

# The format version that is written into every pickle. Version 2 added `algorithm`, `outliers` and
# the axis of frames to a result, which are None in a result of version 1.
VERSION = 2
# For each class, the function that turns the state in a pickle without a version into the arguments
# that build the object.
UNVERSIONED: dict[type, Callable[[Any], dict[str, Any]]] = {}


def check_version(version: int) -> None:
    if version > VERSION:
        raise ValueError(
            f"this pickle has format version {version}, but this csrec reads up to {VERSION}: "
            "upgrade csrec"
        )


def rebuild(cls: type["Rebuilt"], version: int, arguments: dict[str, Any]) -> "Rebuilt":
    check_version(version)
    built = object.__new__(cls)
    built._rebuild(**arguments)
    return built


class Rebuilt:
    """An object that a pickle builds again from its arguments.

    Attributes that a user or a subclass has added follow as its state, in the usual way.
    """

    # The attributes that csrec sets, now or in any release, and a pickle leaves out.
    _derived: ClassVar[frozenset[str]]

    def _pickled_arguments(self) -> dict[str, Any]:
        raise NotImplementedError

    def _rebuild(self, *args: Any, **arguments: Any) -> None:
        """By default this is csrec's own constructor, also under a user's subclass."""
        own = next(c for c in type(self).__mro__ if c.__module__.partition(".")[0] == "csrec")
        own.__init__(self, *args, **arguments)  # type: ignore[misc]

    def _added(self, state: Any) -> Any:
        if not isinstance(state, dict):
            return state
        return {name: value for name, value in state.items() if name not in self._derived}

    def __reduce__(self) -> tuple[Any, ...]:
        added = self._added(self.__getstate__()) or None
        return rebuild, (type(self), VERSION, self._pickled_arguments()), added

    def __getstate__(self) -> Any:
        return vars(self)

    def __setstate__(self, state: Any) -> None:
        if not vars(self):  # `rebuild` has not run, so this is the whole of an unversioned pickle
            read = next(UNVERSIONED[c] for c in type(self).__mro__ if c in UNVERSIONED)
            self._rebuild(**read(state))
        if isinstance(state, dict):
            vars(self).update(self._added(state))

    def __copy__(self) -> Self:
        """It shares everything, caches too."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin


class Record(Rebuilt):
    """A dataclass whose pickle is its fields."""

    def _pickled_arguments(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}  # type: ignore[arg-type]

    def _added(self, state: Any) -> None:
        """No state is pickled: every attribute but the fields is a cache."""
