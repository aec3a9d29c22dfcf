"""Print pip constraints that hold each of jaxvol's dependencies, optional ones too, at its declared lower bound."""

import re
import tomllib
from pathlib import Path

# These are tools for working on jaxvol, which users do not install.
_DEVELOPMENT = ("test", "lint", "peers")


def lower_bounds() -> list[str]:
    """A requirement such as `numpy>=2` becomes `numpy==2`, which is 2.0.0. One without a bound is left out."""
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    requirements = list(project["dependencies"])
    for extra, listed in project["optional-dependencies"].items():
        if extra not in _DEVELOPMENT:
            requirements += listed
    bounds = (re.match(r"([\w.-]+)>=([\w.]+)", requirement) for requirement in requirements)
    return [f"{bound[1]}=={bound[2]}" for bound in bounds if bound]


if __name__ == "__main__":
    print("\n".join(lower_bounds()))
