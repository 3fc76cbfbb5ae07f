"""Run the README's example on an installed csrec, which must not be the checkout's."""

import importlib.resources
import re
import sys
from pathlib import Path
from typing import Any

import numpy as np

import csrec

root = Path(__file__).resolve().parent.parent
assert root / "csrec" not in Path(csrec.__file__).resolve().parents
assert (importlib.resources.files("csrec") / "py.typed").is_file()
assert not {"dask", "matplotlib", "sklearn"} & set(sys.modules)
scope: dict[str, Any] = {}
exec(
    re.findall(r"```python\n(.*?)```", (root / "README.md").read_text("utf-8"), re.DOTALL)[0], scope
)
assert abs(scope["result"].image - scope["image"]).mean() < 0.02
# The example leaves out FINUFFT, in either precision.
for dtype in "FD":
    ones = csrec.NonuniformFourier(8, [0, 1], eps=1e-4) @ np.ones(8, dtype)
    assert np.allclose(ones, [8, 0], atol=1e-2)
print(f"csrec {csrec.__version__} runs the README's example on Python {sys.version.split()[0]}")
