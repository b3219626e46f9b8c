"""Print pip constraints that hold each dependency at its lower bound in pyproject.toml.

python scripts/lowest_versions.py > lowest.txt && pip install -c lowest.txt '.[test]'
"""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = [line for lines in project["optional-dependencies"].values() for line in lines]
for requirement in (*project["dependencies"], *extras):
    if bound := re.fullmatch(r"([\w.-]+)(?:\[.*\])?>=([\d.]+)", requirement):
        print(f"{bound[1]}=={bound[2]}")
