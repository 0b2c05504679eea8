import sys
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

from bayesinv._core import memory
from bayesinv.errors import TooLargeError


def test_a_request_past_the_memory_is_refused_with_its_size(monkeypatch):
    assert memory.available() > 0
    monkeypatch.setattr(memory, "available", lambda: 8 * 10**9)
    memory.require(7e9, "A smaller request", "")
    with pytest.raises(TooLargeError, match=r"The draws would take 83\.9 GB of memory, and 8 GB .* Thin them\."):
        memory.require(10_000 * 1024**2 * 8, "The draws", "Thin them.")


@pytest.mark.parametrize(
    ("line", "folder", "names"),
    [("0::/job/step", "job", memory._CGROUP_V2), ("4:memory:/job/step", "memory/job", memory._CGROUP_V1)],
)
def test_the_limit_of_an_enclosing_control_group_counts(tmp_path, line, folder, names):
    limit, usage, cache = names
    (tmp_path / "cgroup").write_text(f"2:cpu:/other\n{line}\n")
    (tmp_path / folder / "step").mkdir(parents=True)
    (tmp_path / folder / "step" / limit).write_text("max\n")
    for name, text in {limit: "1000\n", usage: "700\n", "memory.stat": f"anon 500\n{cache} 200\n"}.items():
        (tmp_path / folder / name).write_text(text)
    assert list(memory._cgroup_room(tmp_path / "cgroup", tmp_path)) == [500]


@pytest.mark.skipif(sys.platform in ("win32", "darwin"), reason="this system enforces no limit on the address space")
def test_a_limit_on_the_address_space_counts(monkeypatch):
    import resource

    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=10**12))
    monkeypatch.setattr(memory, "_cgroup_room", list)
    before = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 3 * 10**8, before[1]))
    try:
        memory.require(2e8, "A smaller request", "")
        with pytest.raises(TooLargeError, match="400 MB"):
            memory.require(4e8, "The draws", "Thin them.")
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)


def test_loops_are_compiled_where_numba_can_write_no_cache(monkeypatch):
    from numba.core.caching import CacheImpl

    from bayesinv._core.linalg.compiling import compiled

    monkeypatch.setattr(CacheImpl, "_locator_classes", [])
    assert compiled(lambda a: 2 * a)(1.5) == 3
    package = Path(memory.__file__).parents[1]
    assert [file.name for file in package.rglob("*.py") if "cache=True" in file.read_text("utf-8")] == ["compiling.py"]
