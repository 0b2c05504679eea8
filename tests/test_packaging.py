"""What is said twice about the package agrees."""

import re
import tomllib
from pathlib import Path

from packaging.requirements import Requirement
from packaging.version import Version

import bayesinv

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]


def test_each_lower_bound_is_the_version_that_is_tested():
    extras = PROJECT["optional-dependencies"]
    tested = [line for extra in Requirement(extras["test"][0]).extras for line in extras[extra]]
    bounds = {
        requirement.name: next(Version(part.version) for part in requirement.specifier if part.operator == ">=")
        for requirement in map(Requirement, PROJECT["dependencies"] + tested)
    }
    pins = re.findall(r"(?m)^([\w-]+)==(\S+)$", (ROOT / ".ci" / "oldest.txt").read_text("utf-8"))
    assert bounds == {name: Version(version) for name, version in pins}


def test_there_is_one_version():
    assert PROJECT["version"] == bayesinv.__version__
    assert f"\nversion: {bayesinv.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
