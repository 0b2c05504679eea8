"""`Problem`: the one door through which every input passes, and is checked."""

import inspect
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from bayesinv import _defaults as defaults
from bayesinv import _inputs as inputs
from bayesinv._core import display
from bayesinv._core import readings as reading
from bayesinv._core.arrays import Array, as_array, frozen, one_of, rms
from bayesinv._core.immutable import FrozenMap, Immutable, is_users
from bayesinv._core.labels import Labelled, dimensions_of
from bayesinv._core.parallel.probes import Probed, near
from bayesinv._core.scales import Hyperprior, Scale, Values, squarable
from bayesinv._core.units import split, with_unit
from bayesinv._margins import Frame
from bayesinv.domains.base import Domain, as_domain, on_grid
from bayesinv.domains.grid import unit_grid
from bayesinv.errors import InputError
from bayesinv.noise.base import Noise
from bayesinv.noise.gaussian import Gaussian
from bayesinv.noise.whitener import Deflated, Whitener
from bayesinv.operators.base import NonlinearOperator, Operator
from bayesinv.operators.combine import measured
from bayesinv.operators.convert import as_operator
from bayesinv.operators.norms import column_norms
from bayesinv.operators.parametric import Parametric
from bayesinv.operators.simpeg import from_simpeg, is_simulation
from bayesinv.priors.base import Prior
from bayesinv.priors.matern import Matern

Forward: TypeAlias = Operator | NonlinearOperator | Parametric


class Problem(Immutable, Probed):
    """Measurements `data = forward(x) + noise`, and what is known of `x` beforehand.

    Parameters
    ----------
    forward : an array, a sparse matrix, a SciPy or PyLops operator, a SimPEG simulation, or one of `operators`.
    data : one data set: flat, a column, or shaped like the operator's output. Masked readings are left out.
    noise : one of `noise`. By default white and Gaussian, of unknown level.
    prior : one of `priors`. By default a Matérn field of unknown scale and length.
    grid : the cells of `x`. By default the operator's, else equal cells on [0, 1].
    truth : the true `x` of a simulation, for comparisons.
    derived : functions of one `x`, by name, to report. One may also take, by name, the operator's parameters.
    extras : patterns in the data, by name, whose coefficients are unknown and flat, as `{"baseline": 1}`.
    at : the place of each reading, for plots. By default the operator's.
    labels : what plots call `"x"`, `"data"` and `"at"`.
    units : the units of `"x"`, `"data"` and `"at"`, for results and plots. By default, those that the arrays carry.

    Arrays from pandas and xarray are matched by their labels, and quantities of Pint and Astropy are converted.

    Once made, `.data` is flat and real, and a linear `.forward` gives just those readings: masked ones are gone, and
    complex ones appear as all real parts and then all imaginary parts. `.stated` holds the other arguments as
    they were before that.

    Examples
    --------
    >>> blur = np.array([[0.6, 0.4, 0.0], [0.2, 0.6, 0.2], [0.0, 0.4, 0.6]])
    >>> problem = bi.Problem(blur, [1.1, 1.9, 2.4], noise=bi.noise.Gaussian(std=0.1))
    """

    forward: Any
    data: Array
    noise: Noise
    prior: Prior
    grid: Domain
    truth: Array | None
    derived: Mapping[str, Callable[..., Any]]
    extras: Mapping[str, Array]
    at: Array | None
    labels: Mapping[str, str]
    units: Mapping[str, str]
    _layout: inputs.Layout
    readings: reading.Readings
    stated: Mapping[str, Any]

    def __init__(
        self,
        forward: Any,
        data: Any,
        *,
        noise: Noise | None = None,
        prior: Prior | None = None,
        grid: Domain | None = None,
        truth: Any = None,
        derived: Mapping[str, Callable[..., Any]] | None = None,
        extras: Mapping[str, Any] | None = None,
        at: Any = None,
        labels: Mapping[str, str] | None = None,
        units: Mapping[str, Any] | None = None,
    ) -> None:
        if is_simulation(forward):
            forward = from_simpeg(forward, grid)
        model: Forward = forward if isinstance(forward, NonlinearOperator | Parametric) else as_operator(forward)
        noise = _kind(Gaussian() if noise is None else noise, Noise, "noise", "noise.Gaussian(std=0.1)")
        prior = _kind(Matern() if prior is None else prior, Prior, "prior", "priors.Matern()")
        cells = _choose_grid(model, grid, prior)
        chosen_units = inputs.choose_units(_named(units, "units"), forward, data, at, [prior, truth])
        numbers, layout = inputs.read_data(data, forward, model, cells, chosen_units.get("data"))
        readings, values = reading.read(numbers, model.output_shape)
        of_x = inputs.layout_of_x(forward, cells, chosen_units.get("x"))
        noise, prior = layout.restate(noise), of_x.restate(prior)
        truth = None if truth is None else of_x.convert(truth, "truth")
        patterns = {name: _pattern(name, value, readings, layout) for name, value in _named(extras, "extras").items()}
        places = model.at if at is None else as_array(layout.convert_places(at, chosen_units.get("at")), "at")
        if places is not None and places.shape[:1] != (readings.outputs,):
            raise InputError(
                f"at has shape {places.shape}. Give one place for each of the {readings.outputs} readings."
            )
        given_labels = {one_of(k, "label", ("x", "data", "at")): str(v) for k, v in _named(labels, "labels").items()}
        self._set(
            forward=measured(model, readings) if isinstance(model, Operator) else model,
            data=values,
            readings=readings,
            grid=cells,
            noise=noise.with_places(places).bind(readings, values),
            prior=_bind(prior, cells, model.typical if isinstance(model, Parametric) else model),
            truth=None if truth is None else on_grid(as_array(truth, "truth"), cells, "truth").reshape(cells.shape),
            derived=FrozenMap(_named(derived, "derived")),
            extras=FrozenMap({name: frozen(readings.take(pattern)) for name, pattern in patterns.items()}),
            at=None if places is None else frozen(places[readings.source]),
            labels=FrozenMap(given_labels | {k: with_unit(given_labels.get(k, k), u) for k, u in chosen_units.items()}),
            units=FrozenMap(chosen_units),
            _layout=layout,
        )
        stated = {"forward": model, "noise": noise, "prior": prior, "grid": grid, "extras": FrozenMap(patterns)}
        stated |= {"truth": self.truth, "derived": self.derived, "labels": FrozenMap(given_labels), "units": self.units}
        self._set(stated=FrozenMap(stated | {"at": None if at is None else places}))
        self._set(prior=self.prior.with_sensitivity(lambda: column_norms(self.operator(), self.weighting())))
        self._check()

    def _check(self) -> None:
        squarable(max(rms(self.data), 1.0), "The size of the data")
        parameters = self.forward.scales if isinstance(self.forward, Parametric) else {}
        names = ["x", "chain", "draw", *self.noise.scales, *self.prior.scales, *parameters, *self.extras, *self.derived]
        for name in names:
            if names.count(name) > 1 or not name or "/" in name:
                raise InputError(
                    f"The name {name!r} is taken, empty or holds a '/', so no result can use it. Rename it."
                )
        for name, function in self.derived.items():
            if not callable(function):
                raise InputError(f"derived[{name!r}] must be a function of x; got {type(function).__name__}.")
        if isinstance(self.forward, NonlinearOperator):
            self.forward.verify(np.array(self.prior.center), self.readings.outputs)
        elif isinstance(self.forward, Parametric):
            measured(self.forward.typical, self.readings)
        if self.extras:
            self.weighting()

    def replace(self, **changes: Any) -> "Problem":
        """A new problem with some arguments changed. Default hyperpriors follow the new data."""
        for name in changes:
            one_of(name, "argument", ["data", *self.stated])
        data = self.data
        if dimensions_of(changes.get("data")) is not None or split(changes.get("data"))[1]:
            if "forward" in changes or self._layout.source is None:
                return Problem(**(dict(self.stated) | changes))
            changes["data"] = self.conform(changes["data"])
        if "data" in changes and (self.readings.is_plain or np.shape(changes["data"]) != data.shape):
            return Problem(**(dict(self.stated) | changes))
        if "data" in changes:  # as many values as .data has: they replace the readings that are in use
            data = as_array(changes["data"], "data")
        outputs: Any = self.readings.put(data, np.nan)
        if self.stated["forward"].output_shape is None and "forward" not in changes:  # only the data tell the shape
            outputs = outputs.reshape(self.readings.shape)
        if self.readings.rows is not None:
            outputs = np.ma.masked_invalid(outputs)
        if self._layout.source is not None and "forward" not in changes:  # for labelled error bars to be matched with
            outputs = Labelled(outputs.reshape(self._layout.shape), self._layout.dimensions)
        return Problem(**(dict(self.stated) | changes | {"data": outputs}))

    def conform(self, data: Any) -> Any:
        """Other data, or a stack of them, as bare numbers in the order and the unit of this problem's."""
        return self._layout.convert(data, "data", is_stack=True)

    @cached_property
    def frame(self) -> Frame | None:
        """With `boundary="unknown"`, the place of the grid within the scene; else None."""
        return Frame.of(self.stated["forward"], self.grid)

    @cached_property
    def extended(self) -> "Problem":
        """The problem on the whole scene, with the margin that `boundary="unknown"` adds; else this problem."""
        return self if self.frame is None else self.frame.extend(self)

    @property
    def is_linear(self) -> bool:
        """Whether the data are linear in `x`, given the operator's parameters."""
        return not isinstance(self.forward, NonlinearOperator)

    @property
    def is_linear_gaussian(self) -> bool:
        return self.is_linear and self.noise.is_gaussian and self.prior.gaussian is not None

    @property
    def _scales(self) -> dict[str, Scale]:
        parameters = self.forward.scales if isinstance(self.forward, Parametric) else {}
        return {**self.noise.scales, **self.prior.scales, **parameters}

    @property
    def known(self) -> dict[str, float]:
        """The scales and parameters that are fixed. A scale that multiplies error bars or a matrix is 1."""
        return {name: scale for name, scale in self._scales.items() if isinstance(scale, float)}

    @cached_property
    def unknowns(self) -> Mapping[str, Hyperprior]:
        """The hyperprior of each unknown scale and parameter, the defaults included."""
        found = {name: scale for name, scale in self._scales.items() if not isinstance(scale, float)}
        missing = defaults.hyperpriors(self, [name for name, scale in found.items() if scale is None])
        return FrozenMap({name: scale or missing[name] for name, scale in found.items()})

    @cached_property
    def start(self) -> Mapping[str, float]:
        """For each of `unknowns`, a plausible value from which to search or sample."""
        return FrozenMap({name: defaults.start(self, name) for name in self.unknowns})

    def operator(self, values: Values | None = None, x: Array | None = None) -> Operator:
        """The real linear map to the readings: at the parameters in `values` (by default their medians), or for a
        nonlinear model its Jacobian at the flat `x` (by default the prior's centre).
        """
        if isinstance(self.forward, Operator):
            return self.forward
        if isinstance(self.forward, Parametric):
            return measured(self.forward.typical if values is None else self.forward.operator(values), self.readings)
        return measured(self.forward.linearize(np.array(self.prior.center) if x is None else x), self.readings)

    def predict(self, x: Array, values: Values | None = None) -> Array:
        """The noise-free readings for flat `x`, along the last axis. Extra terms count if `values` has them."""
        if isinstance(self.forward, NonlinearOperator):
            outputs = np.array([self.forward.apply(row) for row in x.reshape(-1, self.grid.size)])
            predicted = self.readings.take(outputs).reshape(*x.shape[:-1], -1)
        else:
            predicted = self.operator(values).apply(x)
        for name, pattern in self.extras.items():
            if values is not None and name in values:
                predicted = predicted + values[name] * pattern
        return predicted

    def log_density(self, x: Array, values: Values | None = None) -> float:
        """The log posterior density, up to a constant, of one flat `x` and the `values` of the unknown scales.

        `values` also holds the coefficient of each extra term. The model is not called where the prior is zero.
        """
        values = self.known | dict(values or {})
        if missing := [name for name in (*self.unknowns, *self.extras) if name not in values]:
            raise InputError(f"The density also depends on {', '.join(missing)}. Give them in values.")
        total = sum(float(hyperprior.logpdf(values[name])) for name, hyperprior in self.unknowns.items())
        if total > -np.inf:
            total += float(self.prior.log_density(x, values))
        if total > -np.inf:
            total += float(self.noise.log_density(self.data, self.predict(x, values), values))
        return total

    def weighting(self, values: Values | None = None) -> Whitener:
        """The whitener `W`, with the extra terms integrated out: `W (data - A x) ~ N(0, noise_std² I)`.

        Joined data sets have no common `noise_std`: theirs, from `values`, are inside `W`. Without `values`, and for
        noise that is not Gaussian, `W` only makes the errors about equal.
        """
        whitener = self.noise.weighting(self.data) if values is None else self.noise.whitener_at(self.data, values)
        return Deflated(whitener, np.array(list(self.extras.values()))) if self.extras else whitener

    def with_data(self, data: Array) -> "Problem":
        """The same model, its default hyperpriors held as they are, for other flat, real readings."""
        return self._with(data=as_array(data, "data").reshape(self.data.shape), unknowns=self.unknowns, truth=None)

    def subset(self, keep: Array) -> "Problem":
        """The problem with only those of the operator's outputs, now in use, at which the flat `keep` is true."""
        outputs = self.readings.put(self.data, np.nan)
        return Problem(**self.stated, data=np.ma.masked_array(outputs, np.isnan(outputs) | ~keep))

    def derive(self, name: str, x: Array, values: Values) -> Any:
        """One derived quantity of one flat `x`."""
        named = {key: values[key] for key in self._derived_arguments[name]}
        return self.derived[name](np.array(x).reshape(self.grid.shape), **named)

    @cached_property
    def _derived_arguments(self) -> dict[str, list[str]]:
        def arguments(function: Callable[..., Any]) -> list[str]:
            try:
                return list(inspect.signature(function).parameters)[1:]
            except (TypeError, ValueError):  # some built-in functions have no signature
                return []

        offered = {*self._scales, *self.extras}
        return {name: [a for a in arguments(function) if a in offered] for name, function in self.derived.items()}

    def _probe(self) -> list[Any]:
        """What a user's prior, noise and derived quantities compute. The forward model has its own probe."""
        x, values, prior = near(self.prior.center), self.known | dict(self.start), self.prior.underlying
        found = [self.derive(name, x, values) for name in self.derived]
        if is_users(type(prior)) or any(map(callable, vars(prior).values())):
            found.append(self.prior.log_density(x, values))
        if is_users(type(self.noise)):
            found.append(self.noise.log_likelihood(self.data, near(self.data), values))
        return found

    def _overview(self) -> tuple[str, dict[str, str]]:
        parts = {"forward": self.stated["forward"], "grid": self.grid, "noise": self.noise, "prior": self.prior}
        rows = {name: repr(part) for name, part in parts.items()}
        rows |= {
            key: ", ".join(names) for key, names in {"extras": self.extras, "derived": self.derived}.items() if names
        }
        truth = "" if self.truth is None else ", truth known"
        return f"Problem: {len(self.data)} readings, {self.grid.size} unknowns{truth}", rows

    def __repr__(self) -> str:
        title, rows = self._overview()
        return "\n".join([title, *(f"  {name:<8} {text}" for name, text in rows.items())])

    def _repr_html_(self) -> str:
        title, rows = self._overview()
        return display.table(title, rows.items())


def as_problem(value: Any) -> Problem:
    """`value`, if it is a problem."""
    return _kind(value, Problem, "problem", "Problem(forward, data)")  # type: ignore[no-any-return]


def _kind(value: Any, kind: type, name: str, example: str) -> Any:
    if not isinstance(value, kind):
        found = f"the class {value.__name__}, not called" if isinstance(value, type) else repr(value)[:60]
        raise InputError(f"{name} must be an object such as {example}; got {found}.")
    return value


def _bind(prior: Prior, grid: Domain, operator: Any) -> Prior:
    # The copy keeps a user's object as it was, and the problem safe from later changes to it.
    copy = prior._with(grid=grid).with_boundary(getattr(operator, "boundary", None))
    return _kind(copy.bind(grid), Prior, f"What {type(prior).__name__}.bind returns", "self")  # type: ignore[no-any-return]


def _named(value: Mapping[str, Any] | None, name: str) -> dict[str, Any]:
    if value is not None and not (isinstance(value, Mapping) and all(isinstance(key, str) for key in value)):
        raise InputError(f"{name} must be a dictionary whose keys are names; got {type(value).__name__}.")
    return dict(value or {})


def _choose_grid(model: Forward, grid: Domain | None, prior: Prior) -> Domain:
    size = model.grid.size if isinstance(model, NonlinearOperator) else model.shape[1]
    own = prior.default_grid()
    if own is None or own.labels is None:  # the names of parameters come before the operator's cells
        own = model.grid or own
    chosen = as_domain(grid) if grid is not None else own or unit_grid((size,))
    if grid is None and chosen.size != size:  # the prior's own check names the mismatch better
        return unit_grid((size,))
    if chosen.size != size:
        raise InputError(f"The grid has {chosen.size} cells, but the operator takes {size} unknowns. Make them agree.")
    if model.grid is not None and model.grid.ndim > 1 and chosen.shape != model.grid.shape:
        raise InputError(
            f"The grid has shape {chosen.shape}, but the operator's has {model.grid.shape}. Use that shape."
        )
    return chosen


def _pattern(name: str, value: Any, readings: reading.Readings, layout: inputs.Layout) -> Array:
    ordered = layout.in_unit(split(value)[1]).convert(value, f"extras[{name!r}]")  # its coefficient takes any unit
    pattern = as_array(ordered, f"extras[{name!r}]", allow_complex=readings.is_complex)
    if pattern.ndim and not readings.fits(pattern.shape):
        raise InputError(f"extras[{name!r}] has shape {pattern.shape}. Give a number, or one value for each reading.")
    return np.broadcast_to(pattern.reshape(-1), (readings.outputs,))
