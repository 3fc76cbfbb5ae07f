"""State that has one row for each signal, and so can be cut down to some of the signals."""

import inspect
from typing import Annotated, ClassVar, Self, TypeAlias, TypeVar

from csrec._runtime.types import Array

T = TypeVar("T")

# Declares an attribute of a `Rowwise` class that is indexed by signal: an array, a `Sparse`, or
# another `Rowwise`. It may be None, or not set yet.
PerSignal: TypeAlias = Annotated[T, "per signal"]


class Rowwise:
    """`state[rows]` is the state of those signals. It shares all that is not `PerSignal`."""

    per_signal: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls.per_signal += tuple(
            name
            for name, hint in inspect.get_annotations(cls).items()
            if "per signal" in getattr(hint, "__metadata__", ()) and name not in cls.per_signal
        )

    def __getitem__(self, rows: Array) -> Self:
        part, own = object.__new__(type(self)), vars(self)
        vars(part).update(own)
        for name in self.per_signal:
            if (state := own.get(name)) is not None:
                setattr(part, name, state[rows])
        return part
