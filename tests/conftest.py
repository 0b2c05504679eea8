import os
import signal
from pathlib import Path

import pytest

from tests.cluster import dask_client  # noqa: F401

os.environ.setdefault("MPLBACKEND", "Agg")
# A shell starts background jobs with Ctrl-C ignored, and the tests of interrupts would then run to their end.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session")
def data_dir():
    """The folder of public measurements. Unset, the test skips; set wrongly, it fails."""
    if not os.environ.get("BAYESINV_DATA"):
        pytest.skip("BAYESINV_DATA is not set, so the public measurements cannot be found")
    folder = Path(os.environ["BAYESINV_DATA"])
    assert folder.is_dir(), f"BAYESINV_DATA names {folder}, which is not a folder"
    return folder


# The tests that touch PyMC or ArviZ in ways that differ between their generations. `make test-pymc` runs only these.
PYMC = (
    "bridge/",
    "core/",
    "cli/",
    "report/",
    "files/test_results",
    "sampling/test_nuts",
    "test_extending",
    "test_docs",
)


def pytest_configure(config):
    config.addinivalue_line("markers", "pymc: touches PyMC or ArviZ; `make test-pymc` runs these")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.nodeid.removeprefix("tests/").startswith(PYMC):
            item.add_marker("pymc")
