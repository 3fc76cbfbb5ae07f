"""The sketch file, as docs/sketches.md describes it."""

import contextlib
import hashlib
import os
import secrets
import shutil
import struct
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

from csrec._runtime import memory
from csrec._runtime.types import Array

Location: TypeAlias = str | os.PathLike[str]

# The format version that is written, and the only one that is read.
VERSION = 1
# The first bytes of every sketch file.
_MAGIC = b"CSRECSK\n"
# The magic bytes and the version. They are read first, since the rest depends on the version.
_PREAMBLE = struct.Struct("<8sI")
# The fields of `Header` in order, and then the number of measurements.
_HEADER_FIELDS = struct.Struct("<HHQQQdddQ")
# The length of the SHA-256 checksum that ends the file.
_DIGEST_BYTES = hashlib.sha256().digest_size


class Header(NamedTuple):
    kind: int
    chaining: int
    n: int
    k: int
    seed: int
    eps: float
    mass: float
    rounding: float


def write(path: Location, header: Header, data: Array) -> None:
    """Write beside the target and rename, so that a reader sees the old file or the new."""
    content = _PREAMBLE.pack(_MAGIC, VERSION) + _HEADER_FIELDS.pack(*header, len(data))
    content += data.astype("<f8").tobytes()
    target = Path(path).resolve()
    temporary = target.with_name(f".csrec-{secrets.token_hex(8)}.tmp")
    try:
        with temporary.open("xb") as file:
            file.write(content)
            file.write(hashlib.sha256(content).digest())
            file.flush()
            os.fsync(file.fileno())
        with contextlib.suppress(OSError):
            shutil.copymode(target, temporary)
        temporary.replace(target)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, os.fspath(path)) from error
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def refusal(path: Location, cause: str) -> ValueError:
    return ValueError(f"cannot load {os.fspath(path)!r}: {cause}")


def read(path: Location) -> tuple[Header, Array]:
    """Nothing is allocated until the file is known to be as long as its header says."""
    with Path(path).open("rb") as file:
        head = file.read(_PREAMBLE.size + _HEADER_FIELDS.size)
        size = os.fstat(file.fileno()).st_size
        if head[: len(_MAGIC)] != _MAGIC[: len(head)]:
            raise refusal(path, "it is not a csrec sketch")
        if len(head) >= _PREAMBLE.size and (version := _PREAMBLE.unpack_from(head)[1]) != VERSION:
            age = "newer than" if version > VERSION else "unknown to"
            raise refusal(
                path, f"format version {version} is {age} this csrec, which reads {VERSION}"
            )
        if len(head) < _PREAMBLE.size + _HEADER_FIELDS.size:
            raise refusal(path, f"it is truncated, at {size} bytes")
        *fields, count = _HEADER_FIELDS.unpack_from(head, _PREAMBLE.size)
        expected = len(head) + 8 * count + _DIGEST_BYTES
        if size != expected:
            fault = "truncated" if size < expected else "too long"
            raise refusal(path, f"it is {fault} or altered: {size} bytes, where {expected} are due")
        memory.require(3 * size, "loading the sketch")
        payload, digest = file.read(8 * count), file.read(_DIGEST_BYTES)
    if hashlib.sha256(head + payload).digest() != digest:
        raise refusal(path, "it was altered: its checksum does not match")
    return Header(*fields), np.frombuffer(payload, "<f8").astype(np.float64)
