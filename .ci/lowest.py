"""Prints pip constraints that pin each requirement in ./pyproject.toml to its lower bound."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = [name for extra in project["optional-dependencies"].values() for name in extra]
for requirement in project["dependencies"] + extras:
    if bound := re.fullmatch(r"([\w-]+)>=([\d.]+)[^;]*(;.*)?", requirement):
        print(f"{bound[1]}=={bound[2]}{bound[3] or ''}")
    elif requirement in project["dependencies"]:
        raise SystemExit(f"{requirement} has no lower bound")
