import hashlib
import os
import struct
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import sketch_reference
from hypothesis import given, settings
from hypothesis import strategies as st

import csrec

HHS, CHAINING = (Path(__file__).with_name(f"{name}_v1.sketch") for name in ("hhs", "chaining"))


def resealed(content, offset, layout, *values):
    """The file with some fields changed, and a checksum to match."""
    body = bytearray(content[:-32])
    struct.pack_into(layout, body, offset, *values)
    return bytes(body) + hashlib.sha256(body).digest()


@pytest.mark.parametrize(
    ("kind", "path"), [(csrec.HHSSketch, HHS), (csrec.ChainingSketch, CHAINING)]
)
def test_version_1_files_open_and_go_on(kind, path, tmp_path):
    sketch = kind.load(path)
    assert (sketch.n, sketch.k, sketch.seed) == (1000, 4, 7)
    sketch.save(tmp_path / "again")
    assert (tmp_path / "again").read_bytes() == path.read_bytes()
    sketch.update([500, 3], [2.5, 1])
    result = sketch.recover()
    assert (result.status, result.support.tolist()) == ("fit", [3, 999])
    np.testing.assert_allclose(result.values, [11, 1e6], rtol=1e-9)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda b: b"", "truncated"),
        (lambda b: b[:40], "truncated"),
        (lambda b: b[:-1], "truncated"),
        (lambda b: b + b"x", "too long"),
        (lambda b: b"PK" + b[2:], "not a csrec sketch"),
        (lambda b: b[:500] + b"\1" + b[501:], "checksum"),
        (lambda b: b[:32] + b"\1" + b[33:], "checksum"),
        (lambda b: resealed(b, 8, "<I", 2), "version 2 is newer"),
        (lambda b: resealed(b, 64, "<Q", 2**40), "truncated"),
        (lambda b: resealed(b, 16, "<QQ", 2**63, 2**60), "bytes of data"),
        (lambda b: resealed(b, 40, "<d", np.nan), "eps must"),
        (lambda b: resealed(b, 72, "<d", np.inf), "numbers"),
        (lambda b: CHAINING.read_bytes(), "holds a ChainingSketch"),
    ],
)
def test_a_bad_file_is_refused_with_the_cause(tmp_path, damage, cause):
    (path := tmp_path / "bad").write_bytes(damage(HHS.read_bytes()))
    tracemalloc.start()
    with pytest.raises(ValueError, match=f"cannot load .*bad.*{cause}"):
        csrec.HHSSketch.load(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * HHS.stat().st_size


def test_fuzzed_files_load_or_are_refused(tmp_path):
    content, path = HHS.read_bytes(), tmp_path / "fuzzed"

    @settings(max_examples=400)
    @given(
        st.integers(0, 90) | st.integers(0, len(content) - 40), st.binary(min_size=1, max_size=8)
    )
    def check(offset, patch):
        path.write_bytes(resealed(content, offset, f"{len(patch)}s", patch))
        try:
            sketch = csrec.HHSSketch.load(path)
        except ValueError as error:
            message = str(error)
        else:
            result, message = sketch.recover(), "cannot load"
            assert np.isfinite(result.values).all()
            assert (result.support < sketch.n).all()
        assert message.startswith("cannot load")

    check()


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    (path := tmp_path / "sketch").write_bytes(b"old")

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space.*sketch"):
        csrec.HHSSketch(10, 1).save(path)
    assert [(p, p.read_bytes()) for p in tmp_path.iterdir()] == [(path, b"old")]


def test_the_docs_are_enough_to_write_a_file(tmp_path):
    signal, eps = {3: 10.0, 500: -2.5}, 2.0**-52
    data = sketch_reference.chaining(1000, 4, 7, signal)
    sketch = csrec.ChainingSketch(1000, 4, seed=7)
    sketch.update(list(signal), list(signal.values()))
    fields = 1, 2, 0, 1000, 4, 7, 1.0, 12.5, eps * 12.5, len(data)
    body = b"CSRECSK\n" + struct.pack("<IHHQQQdddQ", *fields) + data.astype("<f8").tobytes()
    sketch.save(tmp_path / "one")
    assert (tmp_path / "one").read_bytes() == body + hashlib.sha256(body).digest()
    difference = sketch - sketch
    difference.update(1, -5)
    difference.save(tmp_path / "more")
    mass, rounding = struct.unpack_from("<dd", (tmp_path / "more").read_bytes(), 48)
    assert (mass, rounding / eps) == (30, pytest.approx(np.linalg.norm([12.5, 12.5, 25, 30])))
