"""Print a pin for the lowest declared version of each dependency, and with --extras of theirs."""

import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
requirements: list[str] = project["dependencies"]
if "--extras" in sys.argv:
    for extra in project["optional-dependencies"].values():
        requirements += extra
for requirement in requirements:
    name, bounds = requirement.split(">=")
    print(f"{name}=={bounds.split(',')[0]}")
