"""Prints what the build, the package and the given extras need, so that `make` installs it without building."""

from __future__ import annotations

import re
import sys
import tomllib
from pathlib import Path


def requirements(extras: list[str]) -> list[str]:
    settings = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8"))
    project = settings["project"]
    found = [*settings["build-system"]["requires"], *project["dependencies"]]
    for requirement in (item for extra in extras for item in project["optional-dependencies"][extra]):
        own = re.fullmatch(r"lri-cuda\[(.+)\]", requirement)
        found += requirements(own[1].split(",")) if own else [requirement]
    return list(dict.fromkeys(found))


if __name__ == "__main__":
    print("\n".join(requirements(sys.argv[1:])))
