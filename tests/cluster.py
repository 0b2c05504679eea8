"""A real Dask cluster for tests: `from tests.cluster import dask_client  # noqa: F401`."""

import atexit
from functools import cache

import pytest


@cache
def _client():
    """One cluster for the whole run, however many modules import the fixture."""
    from distributed import Client, LocalCluster

    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
    )
    client = Client(cluster, set_as_default=False)
    atexit.register(cluster.close)
    atexit.register(client.close)
    return client


@pytest.fixture
def dask_client():
    """A client of two single-threaded worker processes on loopback."""
    client = _client()
    client.wait_for_workers(2, timeout=120)
    return client
