"""Print the lowest version of each dependency that pyproject.toml allows, as constraints for pip."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).resolve().parents[1] / "pyproject.toml").read_text())["project"]
extras = [each for name, extra in project["optional-dependencies"].items() if name != "dev" for each in extra]
for requirement in [*project["dependencies"], *extras]:
    if ">=" in requirement:
        name, version = requirement.split(">=")
        print(f"{name.partition('[')[0]}=={version}")
