"""Every use of the spectrum gives the dense answer on each fast factorization."""

import numpy as np
import pytest

import bayesinv as bi
from bayesinv import regularize as reg
from bayesinv.engines.gaussian.factor import choose
from tests.checks import assert_close

GRID = bi.Grid.uniform(0, 1, 8) * bi.Grid.uniform(0, 1, 10)
LINES = [np.exp(-(np.subtract.outer(np.linspace(0, 5, n + 1), np.linspace(0, 5, n)) ** 2)) for n in GRID.shape]
PSF = np.outer([1, 2.2, 1], [1, 4, 6.5, 4, 1])


def cases():
    for path, boundary in (("fft", "periodic"), ("dct", "reflect")):
        forward = bi.operators.Convolution(PSF, GRID, boundary)
        yield pytest.param(path, forward, GRID, None, id=path)
        yield pytest.param(path, forward, GRID, bi.operators.Difference(GRID, boundary=boundary), id=f"{path}-L")
    yield pytest.param("kronecker", bi.operators.Kronecker(*LINES), GRID, None, id="kronecker")
    gravity = bi.gallery.gravity(410, depth=0.5)
    for L in (None, bi.operators.Difference(410, 2)):
        yield pytest.param("low-rank", gravity.forward, gravity.grid, L, id="low-rank" + ("" if L is None else "-L"))


@pytest.mark.filterwarnings("ignore::bayesinv.errors.BayesinvWarning")
@pytest.mark.parametrize(("path", "forward", "grid", "L"), list(cases()))
def test_same_as_dense(path, forward, grid, L, monkeypatch):
    truth = np.sin(4 * grid.points.reshape(grid.size, -1).sum(axis=1))
    problem = bi.gallery.classic.simulated(forward, truth, grid, 0.03, 0)

    def results():
        rules = ["evidence", "gcv", "discrepancy", "lcurve", "upre", "ncp", "loo"]
        estimates = [reg.tikhonov(problem, rule, L) for rule in rules]
        bounds = [f(problem, truth, 100, L=L) for f in (reg.strict_bounds, reg.minimax_interval)]
        numbers = [[reg.risk(problem, estimates[0])], [reg.estimate_noise(problem, L)], *bounds]
        return estimates[0]._spectrum.path, [*(estimate.x for estimate in estimates), *map(np.array, numbers)]

    taken, fast = results()
    assert taken == path
    monkeypatch.setattr(choose, "_fast", lambda *_: None)
    for found, expected in zip(fast, results()[1], strict=True):
        assert_close(found, expected, 1e-4)
