"""Choosing among models, and among measurements."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import softmax

from bayesinv._core import memory
from bayesinv._core.adapters.arviz import leave_one_out, to_groups
from bayesinv._core.arrays import Array, Seed, as_probability, central_interval, one_of
from bayesinv._core.seeds import as_seed
from bayesinv.engines.gaussian.exact.posterior import Posterior
from bayesinv.engines.gaussian.factor.choose import has_closed_form
from bayesinv.engines.sample import sample
from bayesinv.errors import InputError, warn
from bayesinv.noise.base import Noise
from bayesinv.operators.convert import as_operator
from bayesinv.priors.base import Prior
from bayesinv.problem import Problem, as_problem

if TYPE_CHECKING:
    import pandas


def rank(
    problems: Mapping[str, Problem], by: str = "evidence", *, rng: Seed = None, **options: Any
) -> "pandas.DataFrame":
    """Models of the same data, best first.

    `by="evidence"` gives `log_evidence`, its `difference` from the best, and each model's `probability` if all were
    equally likely beforehand. It needs linear-Gaussian problems with proper priors. `by="loo"` gives ArviZ's expected
    log density of a left-out reading, summed (`elpd`), with the `difference` and its `standard_error`, and the count of
    readings whose estimate is `unreliable`. It takes any problem.

    Parameters
    ----------
    problems : by name.
    by : `"evidence"` or `"loo"`.
    rng : a seed or generator.
    options : go to `sample`.

    Returns
    -------
    A DataFrame with a row for each model.

    Examples
    --------
    >>> problem = bi.gallery.shaw(8, rng=0).replace(prior=bi.priors.Gaussian(std=1))
    >>> bi.assess.rank({"white": problem, "smooth": problem.replace(prior=bi.priors.Matern(length=0.5))})
    """
    import pandas

    if not isinstance(problems, Mapping) or not problems:
        raise InputError('rank needs problems by name, as in rank({"smooth": first, "rough": second}).')
    first = as_problem(next(iter(problems.values())))
    for name, problem in problems.items():
        if not np.array_equal(as_problem(problem).data, first.data):
            raise InputError(f"{name!r} has other data than the first problem, so they cannot be ranked. Use the same.")
    if one_of(by, "by", ("evidence", "loo")) == "evidence":
        if options:
            raise InputError(
                f'The evidence needs no draws, so {", ".join(options)} has no use. Leave it out, or pass by="loo".'
            )
        scores = np.array([_log_evidence(name, problem, first) for name, problem in problems.items()])
        columns = {"log_evidence": scores, "difference": scores - scores.max(), "probability": softmax(scores)}
    else:
        seed = as_seed(rng)
        found = [leave_one_out(sample(p, log_likelihood=True, rng=seed, **options)) for p in problems.values()]
        terms = np.array([pointwise for pointwise, _ in found])
        gaps = terms - terms[np.argmax(terms.sum(axis=1))]
        columns = {"elpd": terms.sum(axis=1), "difference": gaps.sum(axis=1)}
        columns |= {"standard_error": gaps.std(axis=1) * np.sqrt(gaps.shape[1])}
        columns |= {"unreliable": np.array([int((shapes > 0.7).sum()) for _, shapes in found])}
        if columns["unreliable"].any():
            warn(
                f"Up to {columns['unreliable'].max()} readings sway the fit so much that their leave-one-out estimates "
                "are unreliable. Rank by evidence, or use noise.StudentT if they are outliers."
            )
    return pandas.DataFrame(columns, index=list(problems)).sort_values("difference", ascending=False)


def _log_evidence(name: str, problem: Problem, first: Problem) -> float:
    if not has_closed_form(problem):
        raise InputError(f'The evidence of {name!r} has no closed form. Rank with by="loo".')
    # The arbitrary constant of a flat extra term cancels between models that share the term.
    same = problem.extras.keys() == first.extras.keys() and all(
        np.array_equal(pattern, first.extras[key]) for key, pattern in problem.extras.items()
    )
    posterior = Posterior(problem)
    if posterior.mixture.heaviest.spectrum.free.any() or not same:
        cause = (
            "its prior is improper" if same else "its extra terms, whose priors are improper, differ from the first's"
        )
        raise InputError(
            f"The evidence of {name!r} is meaningless: {cause}, which leaves an arbitrary constant in it. "
            'Use a proper prior (Matern, or boundary="zero"), or rank with by="loo".'
        )
    return posterior.log_evidence


def sensitivity(
    problem: Problem,
    priors: Mapping[str, Prior],
    quantity: str | Callable[[Array], float],
    *,
    prob: float = 0.95,
    rng: Seed = None,
    **options: Any,
) -> "pandas.DataFrame":
    """How a conclusion moves when the problem's prior, in the row `"stated"`, is replaced by each of `priors`.

    `quantity` is a function of `x` that gives one number, or the name of one in the result of `sample`. The columns
    are its `mean`, `std`, the ends `lo` and `hi` of its interval, and the `shift` of its mean in units of the stated
    posterior's std.

    Parameters
    ----------
    problem : the problem.
    priors : by name.
    quantity : the conclusion.
    prob : the probability of the interval.
    rng : a seed or generator.
    options : go to `sample`.

    Returns
    -------
    A DataFrame with a row for each prior.

    Examples
    --------
    >>> problem = bi.gallery.shaw(8, rng=0).replace(prior=bi.priors.Gaussian(std=1))
    >>> bi.assess.sensitivity(problem, {"wide": bi.priors.Gaussian(std=3)}, np.sum, rng=0, draws=100)
    """
    import pandas

    prob, seed, rows = as_probability(prob), as_seed(rng), {}
    if not isinstance(priors, Mapping) or "stated" in priors:
        raise InputError(
            'sensitivity needs priors by name, other than "stated", as in {"rough": priors.Matern(nu=0.5)}.'
        )
    name = quantity if isinstance(quantity, str) else "quantity"
    problem = (
        as_problem(problem) if isinstance(quantity, str) else as_problem(problem).replace(derived={name: quantity})
    )
    for label, prior in {"stated": problem.stated["prior"], **priors}.items():
        posterior = to_groups(sample(problem.replace(prior=prior), rng=seed, **options))["posterior"]
        numbers = [key for key, variable in posterior.data_vars.items() if variable.ndim == 2]
        if name not in numbers:
            raise InputError(
                f"The quantity must be one number. Those in the result are: {', '.join(numbers) or 'none'}."
            )
        drawn = np.asarray(posterior[name])
        rows[label] = [drawn.mean(), drawn.std(), *central_interval(drawn.reshape(-1), prob)]
    table = pandas.DataFrame(rows, index=["mean", "std", "lo", "hi"]).T
    return table.assign(shift=(table["mean"] - rows["stated"][0]) / rows["stated"][1])


def information(problem: Problem, forward: Any, noise: Noise | None = None, *, each: bool = False) -> Any:
    """The expected information about `x`, in nats, from the proposed linear measurement `forward`.

    It is `½ ln det(I + Σ⁻¹ F C Fᵀ)` for the new noise covariance `Σ` and the present posterior covariance `C`, at the
    scales of `map_estimate`. `noise` is Gaussian, of known level; left out, it is the problem's own white noise.
    With `each`, an array gives the information from each new reading if it alone were made.

    Parameters
    ----------
    problem : a linear-Gaussian problem.
    forward : the operator of the new readings.
    noise : their noise.
    each : whether to weigh them one by one.

    Returns
    -------
    A number, or with `each` an array.

    Examples
    --------
    >>> problem = bi.gallery.shaw(8, rng=0).replace(prior=bi.priors.Gaussian(std=1))
    >>> bi.assess.information(problem, np.eye(8), each=True).argmax()
    """
    if not has_closed_form(as_problem(problem)):
        raise InputError("The expected information has a formula only for linear-Gaussian problems with a closed form.")
    peak = Posterior(problem).mixture.peak
    u, v, _ = peak.scales.peak
    operator = as_operator(forward)
    kind = complex if np.iscomplexobj(operator.apply(np.ones(operator.shape[1]))) else float
    new = Problem(operator, np.zeros(operator.shape[0], kind), noise=noise, grid=problem.grid)
    if noise is None and getattr(problem.noise, "spread", "other") is None:
        level = np.exp(u)
    elif new.noise.is_gaussian and "noise_std" in new.known:
        level = new.known["noise_std"]
    else:
        raise InputError("The new measurement needs Gaussian noise of known level. Pass noise.Gaussian(std=...).")
    count = len(new.data)
    memory.require(8 * count * (4 * problem.grid.size + 2 * count), f"Weighing {count} readings", "Propose fewer.")
    rows, spectrum = new.operator().to_dense(), peak.spectrum
    rows = rows / np.sqrt(new.weighting().variances)[:, None] if each else new.weighting().apply(rows.T).T
    loads = spectrum.analyze(rows) / np.sqrt(spectrum.damping(np.exp(-v)))
    signal = (np.exp(u) / level) ** 2 * (loads @ loads.T + np.exp(2 * v) * rows @ spectrum.unseen_covariance(rows).T)
    if not each:
        return float(np.linalg.slogdet(np.eye(count) + signal)[1] / 2)
    own = np.arange(count).reshape(-1, operator.shape[0]).T  # a complex reading has two rows
    return np.linalg.slogdet(np.eye(own.shape[1]) + signal[own[:, :, None], own[:, None, :]])[1] / 2
