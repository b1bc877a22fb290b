"""Prints what the image needs, from the pyproject.toml of the current folder."""

import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
print(*project["dependencies"], *project["optional-dependencies"]["redis"], sep="\n")
