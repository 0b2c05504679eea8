"""The driver of the Markov kernels: its draws depend on the seed alone, whatever happens to the run."""

import json
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import xarray
from numpy.testing import assert_array_equal

import bayesinv as bi
from bayesinv._core.adapters.arviz import from_groups
from bayesinv.engines.base import Request
from bayesinv.engines.mcmc.chains import Kernel, run_chains
from bayesinv.engines.mcmc.convergence import diagnose
from bayesinv.errors import BayesinvWarning, InputError

PROBLEM = bi.Problem(
    np.eye(2), [1.0, 2.0], noise=bi.noise.Gaussian(std=[1.0, 2.0]), prior=bi.priors.Gaussian(mean=[0, 1], std=1.0)
)


class Walk(Kernel):
    """Draws its random numbers a block at a time, and counts its steps."""

    block = 7

    def __init__(self, interrupt_at=None, baggage=None):
        self.interrupt_at, self.baggage = interrupt_at, baggage

    def start(self, rng):
        return {"x": rng.standard_normal(2), "steps": 0}

    def warm(self, state, rng, steps):
        assert steps[0] == state["steps"]
        self.draw(state, rng, len(steps), 1)

    def draw(self, state, rng, count, thin):
        if self.interrupt_at is not None and state["steps"] >= self.interrupt_at:
            raise KeyboardInterrupt
        path = state["x"] + rng.standard_normal((2, count * thin)).T.cumsum(axis=0)
        steps = state["steps"] + 1 + np.arange(count * thin)
        state["x"][:], state["steps"] = path[-1], steps[-1]
        return {"x": path[thin - 1 :: thin], "step": steps[thin - 1 :: thin]}


def run(draws=100, kernel=None, problem=PROBLEM, checkpoint=None, tune=10, **request):
    request = Request(**({"draws": draws, "chains": 3, "seed": 1} | request))
    return run_chains(problem, request, kernel or Walk(), tune=tune, checkpoint=checkpoint)


@pytest.mark.parametrize("thin", [1, 3, 20])
def test_warm_up_is_dropped_and_the_rest_thinned(thin):
    found = run(25, thin=thin)
    assert_array_equal(found.stats["step"], np.tile(10 + thin * np.arange(1, 26), (3, 1)))
    assert len(np.unique(found.x)) == 3 * 25 * 2


def test_workers_do_not_change_the_draws():
    with ThreadPoolExecutor(2) as pool:
        assert_array_equal(run(executor=pool).x, run(executor=1).x)


def test_a_kernel_that_cannot_be_pickled_runs_serially_and_says_so_once():
    with pytest.warns(BayesinvWarning, match="runs serially") as caught:
        found = run(kernel=Walk(baggage=threading.Lock()), executor=2)
    assert len(caught) == 1
    assert_array_equal(found.x, run().x)


def test_ctrl_c_returns_the_draws_so_far_and_the_checkpoint_continues(tmp_path):
    whole, path = run(200), tmp_path / "run.npz"
    part = run(200, Walk(interrupt_at=120), checkpoint=path)
    assert 50 < part.x.shape[1] < 120
    assert_array_equal(part.x, whole.x[:, : part.x.shape[1]])
    assert_array_equal(run(200, checkpoint=path).x, whole.x)


def test_ctrl_c_in_the_warm_up_has_nothing_to_return_but_is_saved(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        run(kernel=Walk(interrupt_at=20), tune=50, checkpoint=tmp_path / "run")
    assert_array_equal(run(tune=50, checkpoint=tmp_path / "run").x, run(tune=50).x)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_run_is_extended_and_a_shorter_one_loses_nothing(tmp_path, dtype):
    whole, path = run(200, dtype=dtype), tmp_path / "run"
    run(100, checkpoint=path, dtype=dtype)
    assert_array_equal(run(200, checkpoint=path, dtype=dtype).x, whole.x)
    for draws in (30, 200):  # a kernel that cannot make a step shows that the draws come from the file
        assert_array_equal(run(draws, Walk(interrupt_at=0), checkpoint=path, dtype=dtype).x, whole.x[:, :draws])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"problem": PROBLEM.replace(data=[1.0, 2.000001])}, "another problem.*data"),
        ({"problem": PROBLEM.replace(forward=np.diag([1.001, 1]))}, "another problem.*forward"),
        ({"problem": PROBLEM.replace(noise=bi.noise.Gaussian(std=[2.0, 1.0]))}, "another problem.*noise"),
        ({"problem": PROBLEM.replace(prior=bi.priors.Gaussian(mean=[0, 1], std=2.0))}, "another problem.*prior"),
        ({"seed": 2}, "rng=1.*rng=2"),
        ({"thin": 2}, "thin=1"),
        ({"tune": 11}, "tune=10"),
        ({"chains": 2}, "chains=3"),
    ],
)
def test_the_checkpoint_of_another_run_is_refused_and_kept(tmp_path, change, message):
    path = tmp_path / "run"
    run(checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(InputError, match=message):
        run(checkpoint=path, **change)
    assert path.read_bytes() == before


def stored_run(method, draws, path):
    prior = bi.priors.Matern(length=0.5)
    problem = bi.Problem(
        [[1, 2], [0, 1], [3, 1]], [1, 2, 4], prior=bi.priors.Positive(prior) if method == "structured" else prior
    )
    options = {"particles": 50} if method == "smc" else {"tune": 20}
    return bi.sample(problem, draws, chains=1, method=method, rng=0, executor=1, checkpoint=path, **options)


@pytest.mark.filterwarnings("ignore::bayesinv.errors.BayesinvWarning")
@pytest.mark.parametrize("method", ["mh", "pcn", "smc", "structured"])
def test_a_checkpoint_of_format_1_continues(method, tmp_path):
    folder = Path(__file__).with_name("format1")
    path = shutil.copy(folder / f"{method}.npz", tmp_path)
    draws = 10 if method == "smc" else 20  # tempering spreads its draws over the particles, so more are other ones
    x = stored_run(method, draws, path).posterior["x"].values
    assert x.shape == (1, draws, 2)
    np.testing.assert_allclose(x[0, :10], np.loadtxt(folder / f"{method}.txt"), rtol=1e-9)


def test_damaged_foreign_and_newer_files_are_refused(tmp_path):
    path = tmp_path / "run.npz"
    run(checkpoint=path)
    whole = path.read_bytes()
    with np.load(path, allow_pickle=False) as file:
        arrays = dict(file)
    hit = whole.index(arrays["draws/1/x"].tobytes())
    for content in (b"", b"my notes", whole[: len(whole) // 2], whole[:-1], whole[:hit] + b"!!" + whole[hit + 2 :]):
        path.write_bytes(content)
        with pytest.raises(InputError, match="cut off, damaged, or not a checkpoint"):
            run(checkpoint=path)
        assert path.read_bytes() == content
    np.savez(path, **(arrays | {"header": json.dumps(json.loads(str(arrays["header"])) | {"format": 2})}))
    with pytest.raises(InputError, match=r"format 2.*Upgrade"):
        run(checkpoint=path)


@pytest.mark.parametrize("fault", ["shifted", "wider", "slow"])
def test_one_bad_cell_among_many_is_found(fault):
    x = np.random.default_rng(0).standard_normal((4, 1000, 60))
    if fault == "slow":
        x[..., 37] = np.repeat(x[:, ::20, 37], 20, axis=1)
    else:
        x[0, :, 37] = x[0, :, 37] + 0.5 if fault == "shifted" else 2 * x[0, :, 37]
    found = diagnose(from_groups({"posterior": xarray.Dataset({"x": (("chain", "draw", "cell"), x)})}))
    assert "x[37]" in found[0][0]
