"""The one thing that pyproject.toml cannot say: the top-level models/ is installed inside the package."""

from setuptools import find_packages, setup

setup(
    packages=[*find_packages(include=["bayesinv*"]), "bayesinv._models"],
    package_dir={"bayesinv._models": "models"},
)
