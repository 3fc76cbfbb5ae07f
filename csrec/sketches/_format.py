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

VERSION = 1
_MAGIC = b"CSRECSK\n"
_START = struct.Struct("<8sI")
_FIELDS = struct.Struct("<HHQQQdddQ")
_DIGEST = hashlib.sha256().digest_size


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
    content = _START.pack(_MAGIC, VERSION) + _FIELDS.pack(*header, len(data))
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
        head, size = file.read(_START.size + _FIELDS.size), os.fstat(file.fileno()).st_size
        if head[: len(_MAGIC)] != _MAGIC[: len(head)]:
            raise refusal(path, "it is not a csrec sketch")
        if len(head) >= _START.size and (version := _START.unpack_from(head)[1]) != VERSION:
            age = "newer than" if version > VERSION else "unknown to"
            raise refusal(
                path, f"format version {version} is {age} this csrec, which reads {VERSION}"
            )
        if len(head) < _START.size + _FIELDS.size:
            raise refusal(path, f"it is truncated, at {size} bytes")
        *fields, count = _FIELDS.unpack_from(head, _START.size)
        expected = len(head) + 8 * count + _DIGEST
        if size != expected:
            fault = "truncated" if size < expected else "too long"
            raise refusal(path, f"it is {fault} or altered: {size} bytes, where {expected} are due")
        memory.require(3 * size, "loading the sketch")
        payload, digest = file.read(8 * count), file.read(_DIGEST)
    if hashlib.sha256(head + payload).digest() != digest:
        raise refusal(path, "it was altered: its checksum does not match")
    return Header(*fields), np.frombuffer(payload, "<f8").astype(np.float64)
