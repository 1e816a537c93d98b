"""Print, as constraints for pip, the lowest version that pyproject.toml allows of each package that users install."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())["project"]
extras = (project["optional-dependencies"][name] for name in ("plot", "netcdf", "dask"))
for requirement in sum(extras, project["dependencies"]):
    print(requirement.replace(">=", "=="))
