"""Every public function, and every class that users make, has an example that runs."""

import doctest
import inspect

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import bayesinv as bi

# These come back from other calls, and are not made by hand.
RETURNED = {
    "Calibration",
    "Comparison",
    "Contrast",
    "Cost",
    "Draws",
    "Estimate",
    "Finding",
    "Request",
    "Solution",
    "Verdict",
}


def public(module):
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from public(value)
        elif not (inspect.isclass(value) and issubclass(value, Exception)):
            yield f"{module.__name__}.{name}", value


PUBLIC = dict(public(bi))


@pytest.mark.filterwarnings("ignore::bayesinv.errors.BayesinvWarning")  # examples are too short to converge
@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    value = PUBLIC[name]
    examples = doctest.DocTestParser().get_examples(inspect.getdoc(value))
    assert examples or name.rpartition(".")[2] in RETURNED
    namespace = {"bi": bi, "np": np, "stats": stats, "__name__": "__main__"}
    for example in examples:
        if not example.options.get(doctest.SKIP):
            exec(example.source, namespace)
    plt.close("all")
    if inspect.isfunction(value):
        assert "Parameters\n---" in inspect.getdoc(value)
