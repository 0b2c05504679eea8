import importlib.util
import sys

from bayesinv._core.linalg import compiling

CALLER = """
from bayesinv._core.linalg.compiling import compiled

@compiled
def outer():
    return callee()
"""
CALLEE = """
from numba.extending import register_jitable

@register_jitable
def callee():  # compiled into its caller
    return {}
"""


def load(path, **names):
    module = importlib.util.module_from_spec(spec := importlib.util.spec_from_file_location(path.stem, path))
    vars(module).update(names)
    exec(compile(path.read_text("utf-8"), spec.origin, "exec"), vars(module))
    return module


def test_cached_code_is_used_until_a_function_in_another_file_changes(tmp_path, monkeypatch):
    monkeypatch.setattr(compiling, "PACKAGE", tmp_path)
    (tmp_path / "caller.py").write_text(CALLER)
    seen = []
    for value in (1, 1, 2):
        (tmp_path / "callee.py").write_text(CALLEE.format(value))
        compiling._digest.cache_clear()
        caller = load(tmp_path / "caller.py", callee=load(tmp_path / "callee.py").callee)
        monkeypatch.setitem(sys.modules, "caller", caller)
        seen.append((caller.outer(), sum(caller.outer.stats.cache_hits.values())))
    assert seen == [(1, 0), (1, 1), (2, 0)]
