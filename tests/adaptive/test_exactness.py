"""The sampler against importance sampling from the prior, which shares none of its moves, and against calibration."""

import numpy as np
import pytest
from scipy import special, stats

import bayesinv as bi
from tests.checks import draws_of

pytestmark = pytest.mark.filterwarnings("ignore::bayesinv.errors.BayesinvWarning")

T = (np.arange(8) + 0.5) / 8
DATA = np.array([0.2, 1.0, 0.1])


def blur(width=0.15):
    return np.exp(-0.5 * ((np.array([[0.2], [0.5], [0.8]]) - T) / width) ** 2) / 3


def features(x, values):
    """Bounded, so that their means settle quickly."""
    steps = np.abs(np.diff(x[:, 3:5]))
    return np.column_stack([np.tanh(x[:, ::2]), x[:, 1::3] == 0, np.tanh(3 * steps), *map(np.tanh, values)])


def by_importance(problem, count=16_000):
    """The posterior mean of each feature, and its variance as an estimate."""
    rng = np.random.default_rng(1)
    drawn = {name: hyperprior.draw(count, rng) for name, hyperprior in problem.unknowns.items()}
    drawn |= {name: rng.uniform(-2, 2, count) for name in problem.extras}
    x = problem.prior.draw({"prior_std": 1.0}, count, rng) * drawn.get("prior_std", np.ones(count))[:, None]
    logs = np.empty(count)
    for i in range(count):
        values = problem.known | {name: value[i] for name, value in drawn.items()}
        logs[i] = problem.noise.log_density(problem.data, problem.predict(x[i], values), values)
    weights, found = special.softmax(logs), features(x, drawn.values())
    return weights @ found, weights**2 @ (found - weights @ found) ** 2


def scores(problem, reference, draws):
    idata = bi.sample(problem, draws, chains=1, rng=0, executor=1, tune=60, moves=60)
    found = features(
        draws_of(idata)[0], [draws_of(idata, name)[0, :, 0] for name in [*problem.unknowns, *problem.extras]]
    )
    batches = found.reshape(25, -1, found.shape[1]).mean(axis=1)
    mean, variance = reference
    return np.abs(batches.mean(axis=0) - mean) / np.sqrt(variance + batches.var(axis=0, ddof=1) / 25 + 1e-8)


def case(forward=None, data=DATA, *, lower=0, upper=None, **options):
    options = {"noise": bi.noise.Gaussian(std=0.25)} | options
    return bi.Problem(blur() if forward is None else forward, data, prior=bi.priors.Adaptive(lower, upper), **options)


def signed():
    return case(lower=None)


def unknown_noise():
    return case(noise=bi.noise.Gaussian())


def two_bounds():
    return case(upper=1.5)


def counts():
    return case(5 * blur(), [1, 6, 0], noise=bi.noise.Poisson())


def parametric():
    forward = bi.operators.Parametric(blur, width=stats.uniform(0.05, 0.25))
    return case(forward, noise=bi.noise.Gaussian(std=stats.uniform(0.15, 0.3)))


def nonlinear():
    return case(bi.operators.Nonlinear(lambda x: np.sqrt(1 + 3 * blur() @ x) - 1, 8))


def heavy_tails_and_a_baseline():
    return case(noise=bi.noise.StudentT(std=0.2, nu=4), extras={"baseline": [1, 0, -1]})


def correlated():
    return case(noise=bi.noise.Correlated(std=0.2, correlated_std=stats.uniform(0.05, 0.5), length=1.0))


CASES = [signed, unknown_noise, two_bounds, counts, parametric, nonlinear, heavy_tails_and_a_baseline, correlated]


@pytest.mark.slow
@pytest.mark.parametrize("make", CASES)
def test_the_posterior_is_that_of_importance_sampling(make):
    problem = make()
    assert scores(problem, by_importance(problem), 2000).max() < 4.5


@pytest.mark.slow
def test_a_likelihood_that_is_a_little_off_fails_that_check():
    assert scores(case(noise=bi.noise.Gaussian(std=0.17)), by_importance(case()), 2000).max() > 4.5


def splits_and_merges():
    """Only these, since births and deaths would hide their faults."""
    import numba

    from bayesinv.engines.adaptive.moves import _move_atoms

    @numba.njit
    def advance(work, count, rng):
        for _ in range(count):
            removed = 1 + int(2 * rng.random())
            _move_atoms(work, removed, 3 - removed, rng)

    return advance


@pytest.mark.parametrize(
    ("gain", "splits"),
    [(1e-6, 0), pytest.param(3.0, 0, marks=pytest.mark.slow), pytest.param(1e-6, 400, marks=pytest.mark.slow)],
)
def test_moves_between_draws_of_new_data_keep_the_prior(gain, splits):
    """Geweke's test. Weak data let every move be accepted, so that a wrong Jacobian shows in the atoms."""
    from bayesinv.engines.adaptive.kernel import JumpKernel
    from bayesinv.priors.adaptive import curve_terms as terms

    rng = np.random.default_rng(0)
    kernel = JumpKernel(case(gain * blur(), lower=None, noise=bi.noise.Gaussian(std=1.0)), 0, None)
    kernel.numbers |= {"scale_center": 0.0, "scale_width": 0.5}
    curve, rows = kernel.open(kernel.start(rng)), []
    more = splits_and_merges()
    for _ in range(12_000):
        if splits:
            more(curve.work, splits, rng)
        data = rng.normal(curve.offset @ curve.reduced.design)
        curve.rebuild(curve.reduced._replace(data=data), 0.0, hold_heights=True)
        curve.advance(40, rng)
        rows.append(curve.save())
    shared, atoms = np.array([row["shared"] for row in rows]), [row["atoms"] for row in rows]
    shared[:, terms.SCALE] /= 0.5
    inside = np.abs(shared) < np.r_[np.full(terms.SCALE, stats.logistic.ppf(0.75)), stats.norm.ppf(0.75)]
    excesses = [*(inside - 0.5).T, *((shared > 0) - 0.5).T]
    numbers = np.arange(30)
    exact = np.array([[np.exp(terms.log_counts(p, b)) * special.comb(p + b, p) for b in numbers] for p in numbers])
    every, owners = np.vstack(atoms), np.repeat(np.arange(len(rows)), list(map(len, atoms)))
    center, spread = np.array([terms._widths(row) for row in shared])[owners].T
    halves = [
        np.abs(every[:, terms.PLACE] - 0.5) < 0.3,
        every[:, terms.WIDTH] > center,
        np.abs(every[:, terms.WIDTH] - center) < spread * np.log(3),
        np.abs(every[:, terms.SKEW]) < np.log(3),
        every[:, terms.SHAPE] < 0.5,
        every[:, terms.SIZE] > 0,
        np.abs(every[:, terms.ORDER]) < np.log(3),
    ]
    for kind, axis in [(terms.PEAK, 1), (terms.BOX, 0)]:
        own = every[:, terms.KIND] == kind
        excesses.append(np.bincount(owners, own, len(rows)) - exact.sum(axis) @ numbers / exact.sum())
        excesses += [np.bincount(owners, own * (half - 0.5), len(rows)) for half in halves]
    batches = np.reshape(excesses, (len(excesses), 40, -1)).mean(axis=2)
    assert np.abs(batches.mean(axis=1) / stats.sem(batches, axis=1)).max() < 4.5
    assert stats.sem(batches, axis=1).max() < 0.15


@pytest.mark.slow
@pytest.mark.parametrize("lower", [None, 0])
def test_it_is_calibrated(lower):
    made = bi.gallery.shaw(24, noise=0.03, rng=0)
    problem = bi.Problem(made.forward, made.data, prior=bi.priors.Adaptive(lower))
    assert bi.calibrate(problem, 150, draws=200, rng=0, executor=1).ok
