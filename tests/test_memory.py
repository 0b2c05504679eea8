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
