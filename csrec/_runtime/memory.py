"""Refusing what cannot fit, and scratch space for what can."""

import collections
import contextlib
import ctypes
import functools
import math
import os
import threading
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from csrec._runtime.types import Array, DType

T = TypeVar("T")

# Scratch arrays start at a multiple of this many bytes. It is the size of a cache line, which also
# satisfies every SIMD unit that FFTW uses.
ALIGNMENT = 64
# The most scratch memory that is kept from one call for the next. Keeping it saves touching fresh
# pages, at the price of memory that an idle process holds.
SPARE_BYTES = 1 << 27
# Smaller buffers than this are not kept, because malloc reuses those itself.
_MIN_SPARE_BYTES = 1 << 17


class TooLargeError(MemoryError, ValueError):
    """A request for more memory than the machine has."""


class Cancelled(Exception):
    """Ends a worker whose call was interrupted or has failed elsewhere."""


class Flag:
    """Raised by one thread to tell the others that their call is over.

    A call that one of those threads makes in its turn is over then too.
    """

    _governing = threading.local()

    def __init__(self) -> None:
        self._raised = False
        self._outer: Flag | None = getattr(self._governing, "flag", None)

    @property
    def raised(self) -> bool:
        return self._raised or (self._outer is not None and self._outer.raised)

    def hoist(self) -> None:
        self._raised = True

    def govern_this_thread(self) -> None:
        """For a thread that was started for this flag's call, and ends with it."""
        self._governing.flag = self


@functools.cache
def total_memory() -> float:
    limit = math.inf
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limit = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    for container in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(ValueError, OSError):
            limit = min(limit, int(Path("/sys/fs/cgroup", container).read_text()))
    return limit


def require(nbytes: float, what: str, advice: str = "") -> None:
    """Refuse a request that the operating system might grant and then kill the process for."""
    if nbytes > total_memory():
        raise TooLargeError(
            f"{what} needs {nbytes / 2**30:,.1f} GiB of memory, but this machine has "
            f"{total_memory() / 2**30:,.1f} GiB{advice}"
        )


def can_spare(nbytes: float) -> bool:
    """Whether there is room for something that only saves time. Several such may be held."""
    return nbytes <= total_memory() / 4


def aligned_bytes(nbytes: int) -> Array:
    require(nbytes, "a work array")
    raw = np.empty(nbytes + ALIGNMENT, np.uint8)
    start = -ctypes.addressof(ctypes.c_char.from_buffer(raw.data)) % ALIGNMENT
    return raw[start : start + nbytes]


class _Spares:
    """Scratch that finished calls left for later ones. Touching fresh pages for the first time
    was measured at a fifth of a Fourier solve."""

    def __init__(self) -> None:
        self._buffers: collections.deque[Array] = collections.deque()

    def take(self, nbytes: int) -> Array:
        if nbytes < _MIN_SPARE_BYTES:
            return aligned_bytes(nbytes)
        # Each deque operation is atomic, so threads and forks need no lock.
        with contextlib.suppress(IndexError):
            for _ in range(len(self._buffers)):
                buffer = self._buffers.pop()
                if nbytes <= len(buffer) <= 2 * nbytes:
                    return buffer
                self._buffers.appendleft(buffer)
        return aligned_bytes(nbytes)

    def give(self, buffer: Array) -> None:
        if _MIN_SPARE_BYTES <= len(buffer) <= SPARE_BYTES:
            self._buffers.append(buffer)
            with contextlib.suppress(IndexError):
                while sum(map(len, self._buffers.copy())) > SPARE_BYTES:
                    self._buffers.popleft()


_spares = _Spares()


class Kept(dict[Hashable, Any]):
    """Results that are worked out on first use."""

    def get_or_build(self, key: Hashable, build: Callable[[], T]) -> T:
        found: T = self[key] if key in self else self.setdefault(key, build())
        return found


class Workspace:
    """One worker's scratch arrays, and the number of threads that its transforms may use."""

    def __init__(self, threads: int = 1, cancelled: Flag | None = None) -> None:
        self.threads = threads
        # FFTW's threads spin on after a transform, so a job with threads of its own does without.
        self.fft_threads = threads
        self._cancelled = cancelled
        self._buffers: dict[Hashable, Array] = {}
        self.kept = Kept()
        self._helpers: list[Workspace] = []

    def array(self, key: Hashable, shape: tuple[int, ...], dtype: DType) -> Array:
        """An aligned, uninitialised array, valid until `key` is next asked for."""
        nbytes = math.prod(shape) * dtype.itemsize
        if key not in self._buffers or len(self._buffers[key]) < nbytes:
            if key in self._buffers:
                _spares.give(self._buffers.pop(key))
            self._buffers[key] = _spares.take(nbytes)
        return np.ndarray(shape, dtype, self._buffers[key].data)

    def helpers(self, count: int) -> list["Workspace"]:
        """One for each of so many threads that share this worker's job."""
        self._helpers += [Workspace(1, self._cancelled) for _ in range(len(self._helpers), count)]
        return self._helpers[:count]

    def release(self) -> None:
        """Pass the scratch on. Nothing may still be using it."""
        self.kept.clear()
        while self._helpers:
            self._helpers.pop().release()
        while self._buffers:
            _spares.give(self._buffers.popitem()[1])

    def checkpoint(self) -> None:
        """Leave here if the call is over. Long loops call this, so that Ctrl-C is prompt."""
        if self._cancelled is not None and self._cancelled.raised:
            raise Cancelled
