"""The kernel of `mh`, `pcn` and `hmc`: moves of `x` at fixed scales, and then moves of the scales.

`x` moves in coordinates that the Laplace approximation makes standard normal *at the current scales*. When the scales
move, those coordinates are held, so `x` follows them and no funnel forms. Any such map leaves the target exact.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from bayesinv._core.arrays import Array
from bayesinv.engines.laplace.fit import LaplaceFit
from bayesinv.engines.laplace.gaussian import DenseGaussian
from bayesinv.engines.laplace.search import feasible
from bayesinv.engines.mcmc.chains import Kernel, State
from bayesinv.engines.mcmc.delayed import Surrogate
from bayesinv.engines.mcmc.moves import Move
from bayesinv.engines.mcmc.shear import Sheared
from bayesinv.engines.target import ConditionalDensity, Point, Target
from bayesinv.errors import InputError
from bayesinv.operators.base import attempt

Proposal: TypeAlias = Callable[[Array, np.random.Generator], tuple[Any, float]]

_LENGTH_MOVES = 4
_LONGEST = 100  # steps in a trajectory
_DIVERGED = 1000.0  # an error in the energy from which no trajectory returns


@dataclass(frozen=True, eq=False)
class Metropolis(Kernel):
    """With no `fit`, the coordinates are the prior's, and chains start at `origin` or at draws of the prior.

    `shifted` is the number of directions in which the coordinates follow the model's curvature.
    """

    target: Target
    fit: LaplaceFit | None
    move: Move
    tune: int
    origin: Array | None = None
    proposal: Proposal | None = None
    surrogate: Surrogate | None = None
    shifted: int = 0
    block = 5

    @cached_property
    def anchor(self) -> ConditionalDensity:
        return self.target.conditional(self.target.start) if self.fit is None else self.fit.density

    @cached_property
    def scale_move(self) -> Move:
        return Move("t", "student", len(self.anchor.t), repeats=(2, 10))

    @cached_property
    def held_moves(self) -> dict[int, Move]:
        """For each scale that can change while `x` and the prediction stay."""
        names = self.target.hyperpriors
        shaping = [*self.target.lengths, *self.target.parameters]
        return {i: Move(f"t{i}", "walk", 1, learns=False) for i, name in enumerate(names) if name not in shaping}

    def start(self, rng: np.random.Generator) -> State:
        density, size = self.anchor, self.target.size
        point = feasible(density, self.origin) if self.fit is None else self.fit.found.point
        if self.fit is not None or self.origin is None:
            # Chains start apart, so that R-hat means something, but not where the approximation is absurd.
            away = rng.standard_normal(size)
            away = away if self.fit is None else self.fit.gaussian.from_white(away) - self.fit.gaussian.mean
            with np.errstate(all="ignore"):
                nearer = (density.evaluate(point.z + 0.7**k * away) for k in range(40))
                point = next((p for p in nearer if p.log_density > point.log_density - size - 10), point)
        state: State = {"t": density.t, "subchain": 2.0}
        for move in [self.move, *([self.scale_move] if len(density.t) else []), *self.held_moves.values()]:
            move.start(state, self.tune)
        if self.fit is not None and len(density.t):
            state["t_root"] = self.fit.scale_root
        state["t_shift"] = density.t
        return state | point._asdict()

    def warm(self, state: State, rng: np.random.Generator, steps: range) -> None:
        with np.errstate(all="ignore"):
            walker = _Walker(self, state, rng, tuning=True)
            for index in steps:
                walker.sweep()
                walker.learn(index)
        if steps.stop == self.tune:
            self.move.finish(state)

    def draw(self, state: State, rng: np.random.Generator, count: int, thin: int) -> Mapping[str, Any]:
        target, rows = self.target, defaultdict(list)
        with np.errstate(all="ignore"):
            walker = _Walker(self, state, rng, tuning=False)
            for _ in range(count):
                for _ in range(thin):
                    walker.sweep()
                v = walker.point.v
                row = {"x": target.x(v)} | target.report(v, walker.density.values) | walker.counts
                row |= {"acceptance_rate": sum(walker.chances) / len(walker.chances), "diverging": False}
                for name, value in row.items():
                    rows[name].append(value)
                walker.chances, walker.counts = [], dict.fromkeys(walker.counts, 0)
        return rows


class _Walker:
    """One chain during one call of the kernel."""

    def __init__(self, kernel: Metropolis, state: State, rng: np.random.Generator, *, tuning: bool) -> None:
        self.kernel, self.state, self.rng, self.tuning = kernel, state, rng, tuning
        self.point = Point(*(state[name] for name in Point._fields))
        self.density = kernel.target.conditional(state["t"], kernel.anchor) if len(state["t"]) else kernel.anchor
        self.chances: list[float] = []
        self.counts = {"n_steps": 0, "evaluations": 0, "failures": 0} | (
            {"gradients": 0} if kernel.move.kind == "hmc" else {}
        )
        self._last_force: tuple[Point, Array | None] | None = None
        self.frame = self._frame(self.density)
        self.u = self._coordinates()

    def _frame(self, density: ConditionalDensity) -> DenseGaussian | Sheared | None:
        fit = self.kernel.fit
        if fit is not None and self.kernel.shifted:
            return Sheared(fit, density, self.kernel.shifted, self._count_call)
        return None if fit is None else fit.gaussian if density is fit.density else fit.linearization.gaussian(density)

    def _count_call(self) -> None:
        self.counts["evaluations"] += 1

    def _coordinates(self) -> Array:
        z = self.point.z
        return self.kernel.move.inward(self.state, z if self.frame is None else self.frame.whiten(z))

    def _z(self, u: Array, frame: DenseGaussian | Sheared | None) -> Array:
        w = self.kernel.move.outward(self.state, u)
        return w if frame is None else frame.from_white(w)

    def _evaluate(self, density: ConditionalDensity, z: Array) -> Point:
        point = density.evaluate(z)
        self._count_call()
        self.counts["failures"] += point.failed
        return point

    def _accepts(self, log_ratio: float, move: Move | None = None) -> tuple[bool, float]:
        chance = 1.0 if log_ratio >= 0 else math.exp(log_ratio) if log_ratio < 0 else 0.0  # NaN is a rejection
        if self.tuning and move is not None:
            move.tune(self.state, chance)
        return self.rng.random() < chance, chance

    def sweep(self) -> None:
        kernel, state = self.kernel, self.state
        steps = state["x_repeats"]
        self.counts["n_steps"] += steps
        self.constraints = self._constraints()
        if kernel.move.kind == "hmc":
            for factor in kernel.move.factors(steps, self.rng):
                self._trajectory(state["x_step"] * factor)
        elif kernel.surrogate is None:
            self._move_x(steps, lambda z: self._evaluate(self.density, z))
        else:
            self._move_x_delayed(steps, kernel.surrogate)
        if len(self.density.t):
            if kernel.proposal is not None:
                self.u = self._coordinates()
            for factor in kernel.scale_move.factors(state["t_repeats"], self.rng):
                self._move_scales(factor)
            held = list(kernel.held_moves.items())
            moved = bool(held) and self._move_scale_alone(*held[self.rng.integers(len(held))])
            if self._move_length() or moved:
                self.frame = self._frame(self.density)
                self.u = self._coordinates()
        state |= self.point._asdict() | {"t": self.density.t}

    def learn(self, index: int) -> None:
        kernel, state = self.kernel, self.state
        self.u = kernel.move.learn(state, self.u, index)
        self._last_force = None if kernel.move.learns else self._last_force
        kernel.move.review(state, self.point.v, index)
        if len(self.density.t):
            kernel.scale_move.learn(state, kernel.scale_move.inward(state, self.density.t), index)
            kernel.scale_move.review(state, self.density.t, index)

    def _move_x(self, steps: int, evaluate: Callable[[Array], Point]) -> None:
        kernel, state, move = self.kernel, self.state, self.kernel.move
        for factor in move.factors(steps, self.rng):
            if kernel.proposal is None:
                u, log_hastings = move.propose(self.u, state["x_step"] * factor, self.rng, self.constraints)
                point = evaluate(self._z(u, self.frame))
            else:
                u, (point, log_hastings) = self.u, self._ask_user(kernel.proposal, evaluate)
            accepted, chance = self._accepts(point.log_density - self.point.log_density + log_hastings, move)
            self.chances.append(chance)
            if accepted:
                self.u, self.point = u, point

    def _force(self, point: Point, u: Array) -> Array | None:
        """The gradient in `u` of the log density's departure from a standard normal."""
        if self._last_force is None or self._last_force[0] is not point:
            assert self.frame is not None
            assert not isinstance(self.frame, Sheared)
            gradient = None if point.predicted is None else attempt(self.density.gradient, point)
            self.counts["gradients"] += point.predicted is not None
            force = None
            if gradient is not None and np.isfinite(gradient).all():
                force = self.kernel.move.contract(self.state, self.frame.contract(gradient)) + u
            self._last_force = point, force
        return self._last_force[1]

    def _trajectory(self, step: float) -> None:
        """Exact rotations about the normal for about a quarter turn, between kicks from the departure."""
        angle = min(self.rng.uniform(0.7, 1.3) * math.pi / 2, _LONGEST * step)
        count = math.ceil(angle / step)
        step = angle / count
        u, point, velocity = self.u, self.point, self.rng.standard_normal(len(self.u))
        energy, log_ratio = float(velocity @ velocity) / 2 - point.log_density, -np.inf
        force = first = self._force(point, u)
        for _ in range(count if first is not None else 0):
            assert force is not None
            velocity = velocity + step / 2 * force
            u, velocity = math.cos(step) * u + math.sin(step) * velocity, math.cos(step) * velocity - math.sin(step) * u
            point = self._evaluate(self.density, self._z(u, self.frame))
            if (force := self._force(point, u)) is None:
                log_ratio = -np.inf
                break
            velocity = velocity + step / 2 * force
            if (log_ratio := energy - float(velocity @ velocity) / 2 + point.log_density) < -_DIVERGED:
                break
        accepted, chance = self._accepts(log_ratio, self.kernel.move)
        self.chances.append(chance)
        if accepted:
            self.u, self.point = u, point
        else:
            self._last_force = self.point, first

    def _ask_user(self, proposal: Proposal, evaluate: Callable[[Array], Point]) -> tuple[Point, float]:
        """A user's proposal for `x`, and its Hastings term as one for `z`."""
        target, v = self.kernel.target, np.array(self.point.v)
        answer = proposal(np.array(target.x(v)).reshape(target.problem.grid.shape), self.rng)
        if not (isinstance(answer, tuple) and len(answer) == 2 and np.size(answer[0]) == target.cells) or (
            np.size(answer[1]) != 1
        ):
            raise InputError(
                f"proposal must return a pair: the new x, with {target.cells} values, and the one number "
                "ln q(x | new) - ln q(new | x), which is 0 for a symmetric proposal."
            )
        v[: target.cells] = target.coordinates.latent(np.asarray(answer[0], dtype=float).reshape(-1))
        if not np.isfinite(v).all():
            return self.point, -np.inf
        slopes = target.coordinates.log_slope(self.point.v[: target.cells]) - target.coordinates.log_slope(
            v[: target.cells]
        )
        return evaluate(self.density.locate(v)), float(np.sum(answer[1]) + slopes.sum())

    def _move_x_delayed(self, steps: int, surrogate: Surrogate) -> None:
        """Short chains under the cheap model propose, and the true model has the last word."""
        state, density = self.state, self.density

        def cheaply(z: Array) -> Point:
            return surrogate.evaluate(density, z, lambda z: self._evaluate(density, z))

        length = min(round(state["subchain"]), steps)
        for _ in range(math.ceil(steps / length)):
            if self.rng.random() < 0.05:  # the cheap model alone might never propose some of the posterior
                self._move_x(1, lambda z: self._evaluate(density, z))
                continue
            u, true = self.u, self.point
            self.point = first = cheaply(true.z)
            self._move_x(length, cheaply)
            last, self.point = self.point, true
            if last is first:
                continue
            point = self._evaluate(density, last.z)
            accepted, chance = self._accepts(
                point.log_density - true.log_density - last.log_density + first.log_density
            )
            self.u, self.point = (self.u, point) if accepted else (u, true)
            if self.tuning:
                state["subchain"] = min(max(state["subchain"] * math.exp(0.1 * (chance - 0.6)), 1.0), steps)

    def _constraints(self) -> tuple[Array, Array] | None:
        """The prior's constraints, as unit normals and offsets in `u`."""
        target = self.kernel.target
        if target.coordinates.constraints is None or self.kernel.proposal is not None:
            return None
        corners = self.density.latent(self._z(np.eye(target.size + 1, target.size, -1), self.frame))[:, : target.cells]
        matrix, floors = target.coordinates.constraints.inequalities
        normals, offsets = matrix @ (corners[1:] - corners[0]).T, matrix @ corners[0] - floors
        lengths = np.linalg.norm(normals, axis=1)
        kept = lengths > 0
        return normals[kept] / lengths[kept, None], offsets[kept] / lengths[kept]

    def _move_scales(self, factor: float) -> None:
        """All the scales at once, with `x` following."""
        move, state = self.kernel.scale_move, self.state
        u, log_ratio = move.propose(move.inward(state, self.density.t), state["t_step"] * factor, self.rng)
        density = self.kernel.target.conditional(move.outward(state, u), self.density)
        frame = attempt(self._frame, density) if density.log_hyperprior > -np.inf else None
        if frame is None and (self.frame is not None or not density.log_hyperprior > -np.inf):
            self.counts["failures"] += bool(density.log_hyperprior > -np.inf and self.kernel.target.parameters)
            self._accepts(-np.inf, move)
            return
        point = self._evaluate(density, self._z(self.u, frame))
        if frame is not None and self.frame is not None:
            log_ratio += frame.log_volume - self.frame.log_volume
        if self._accepts(log_ratio + point.log_density - self.point.log_density, move)[0]:
            self.density, self.frame, self.point = density, frame, point

    def _move_length(self) -> bool:
        """All the scales with `x` held, which needs no call of the model, if the prior's factor can be inverted.

        It mixes a rough field's length where the model is too far from linear for `x` to follow.
        """
        target, move, old = self.kernel.target, self.kernel.scale_move, self.point
        if not (target.lengths and target.is_dense and not target.problem.is_linear):
            return False
        for factor in self.rng.uniform(0.2, 1.5, _LENGTH_MOVES):
            u, log_ratio = move.propose(move.inward(self.state, self.density.t), factor, self.rng)
            density = target.conditional(move.outward(self.state, u), self.density)
            volumes = [attempt(_log_volume, own) for own in (self.density, density)]
            if volumes[0] is None or volumes[1] is None:
                continue
            z = np.linalg.solve(density.unit_basis, old.v - target.offset) / density.stretch
            point = density.weigh(z, old.v, old.predicted, density.log_prior(z, old.v))
            if self._accepts(log_ratio + point.log_density - self.point.log_density + volumes[0] - volumes[1])[0]:
                self.density, self.point = density, point
        return self.point is not old

    def _move_scale_alone(self, index: int, move: Move) -> bool:
        """One scale with `x` held, which needs no call of the model and serves where the approximation is poor."""
        t, old = np.array(self.density.t), self.point
        t[index] += self.state[f"{move.name}_step"] * self.rng.standard_normal()
        density = self.kernel.target.conditional(t, self.density)
        shrink = self.density.stretch / density.stretch
        z = old.z * shrink
        point = density.weigh(z, old.v, old.predicted, density.log_prior(z, old.v))
        accepted = self._accepts(point.log_density - old.log_density + float(np.log(shrink).sum()), move)[0]
        if accepted:
            self.density, self.point = density, point
        return accepted


def _log_volume(density: ConditionalDensity) -> float | None:
    """`ln |det dv/dz|` for a symmetric basis; None if that is too near singular to invert."""
    if not density.log_hyperprior > -np.inf:
        return None
    pivots = np.linalg.cholesky(density.unit_basis).diagonal() ** 2
    return float(np.log(pivots * density.stretch).sum()) if pivots.min() > 1e-5 * pivots.max() else None
