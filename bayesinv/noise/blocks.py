"""The noise of several data sets, each with its own."""

from collections.abc import Mapping
from typing import Self, cast

import numpy as np

from bayesinv._core.arrays import Array, rms
from bayesinv._core.immutable import FrozenMap
from bayesinv._core.readings import Readings
from bayesinv._core.scales import Hyperprior, Values
from bayesinv.errors import InputError
from bayesinv.noise.base import Block, Noise
from bayesinv.noise.whitener import Blockwise, Whitener


class Blocks(Noise):
    """Independent data sets end to end. `joint` makes it."""

    blocks: tuple[Block, ...]

    def __init__(self, parts: Mapping[str, tuple[Noise, int]]) -> None:
        blocks, start = [], 0
        for name, (noise, size) in parts.items():
            blocks.append(Block(name, noise, slice(start, start + size)))
            start += size
        scales = {block.key(key): scale for block in blocks for key, scale in block.noise.scales.items()}
        self._set(
            blocks=tuple(blocks),
            hyperparameters=FrozenMap(scales),
            is_gaussian=all(b.noise.is_gaussian for b in blocks),
        )

    def bind(self, readings: Readings, data: Array) -> Self:
        if not readings.is_plain or readings.size != self.blocks[-1].rows.stop:
            raise InputError("These data do not fit the joined data sets. Change the single problems, and join again.")
        return self

    def log_likelihood(self, data: Array, predicted: Array, values: Values) -> Array:
        terms = [b.noise.log_likelihood(data[..., b.rows], predicted[..., b.rows], b.own(values)) for b in self.blocks]
        return np.concatenate(terms, axis=-1)

    def log_density(self, data: Array, predicted: Array, values: Values) -> Array:
        terms = [b.noise.log_density(data[..., b.rows], predicted[..., b.rows], b.own(values)) for b in self.blocks]
        return np.asarray(sum(terms))

    def score(self, data: Array, predicted: Array, values: Values) -> Array:
        terms = [b.noise.score(data[..., b.rows], predicted[..., b.rows], b.own(values)) for b in self.blocks]
        return np.concatenate(terms, axis=-1)

    def information(self, predicted: Array, values: Values) -> Whitener:
        parts = [block.noise.information(predicted[block.rows], block.own(values)) for block in self.blocks]
        return Blockwise(parts, [1.0] * len(parts))

    def simulate(self, predicted: Array, values: Values, rng: np.random.Generator) -> Array:
        return np.concatenate([b.noise.simulate(predicted[..., b.rows], b.own(values), rng) for b in self.blocks], -1)

    def error_bars(self, predicted: Array, values: Values) -> Array:
        bars = np.empty(predicted.shape)
        for block in self.blocks:
            bars[..., block.rows] = block.noise.error_bars(predicted[..., block.rows], block.own(values))
        return bars

    def residuals(self, data: Array, predicted: Array, values: Values, rng: np.random.Generator) -> Array:
        parts = [b.noise.residuals(data[..., b.rows], predicted[..., b.rows], b.own(values), rng) for b in self.blocks]
        return np.concatenate(parts, axis=-1)

    def offset(self, values: Values) -> Array:
        parts = [b.noise.offset(b.own(values)) + np.zeros(b.rows.stop - b.rows.start) for b in self.blocks]
        lead = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
        return np.concatenate([np.broadcast_to(part, (*lead, part.shape[-1])) for part in parts], axis=-1)

    @property
    def whitener_scales(self) -> tuple[str, ...]:
        return tuple(self.scales)

    @property
    def levels(self) -> tuple[str, ...]:
        return tuple(block.key(name) for block in self.blocks for name in block.noise.levels)

    def whitener_at(self, data: Array, values: Values) -> Whitener:
        """The whitener with each block's scale in it."""
        parts = [block.noise.whitener_at(data[block.rows], block.own(values)) for block in self.blocks]
        return Blockwise(parts, [float(values.get(block.key("noise_std"), 1.0)) for block in self.blocks])

    def weighting(self, data: Array) -> Whitener:
        # The data sets may have different units, so each whose level is unknown is weighed by its own size.
        parts, sizes = [], []
        for block in self.blocks:
            parts.append(block.noise.weighting(data[block.rows]))
            scales, size = block.noise.scales, 0.03 * rms(parts[-1].apply(data[block.rows])) or 1.0
            is_known = all(
                isinstance(scales[name], float) for name in (*block.noise.levels, *block.noise.whitener_scales)
            )
            sizes.append(cast(float, scales.get("noise_std", 1.0)) if is_known else size)
        return Blockwise(parts, sizes)

    def data_sets(self, size: int) -> tuple[Block, ...]:
        return self.blocks

    def bounded_readings(self, data: Array) -> Array:
        return np.concatenate([b.rows.start + b.noise.bounded_readings(data[b.rows]) for b in self.blocks])

    @property
    def is_scale_mixture(self) -> bool:
        return all(block.noise.is_scale_mixture for block in self.blocks)

    def draw_precisions(self, data: Array, predicted: Array, values: Values, rng: np.random.Generator) -> Array:
        return np.concatenate(
            [b.noise.draw_precisions(data[b.rows], predicted[b.rows], b.own(values), rng) for b in self.blocks]
        )

    def outlier_probability(self, data: Array, predicted: Array, values: Values) -> Array | None:
        found, any_allows = np.zeros(predicted.shape), False
        for b in self.blocks:
            if (own := b.noise.outlier_probability(data[b.rows], predicted[..., b.rows], b.own(values))) is not None:
                found[..., b.rows], any_allows = own, True
        return found if any_allows else None

    def fixed(self, values: Values) -> Self:
        return type(self)({b.name: (b.noise.fixed(b.own(values)), b.rows.stop - b.rows.start) for b in self.blocks})

    def subset(self, keep: Array, data: Array) -> Self:
        return type(self)(
            {b.name: (b.noise.subset(keep[b.rows], data[b.rows]), int(keep[b.rows].sum())) for b in self.blocks}
        )

    def default_hyperprior(self, name: str, data: Array, residual: Array) -> Hyperprior:
        block, key = next((b, key) for b in self.blocks for key in b.noise.scales if b.key(key) == name)
        return block.noise.default_hyperprior(key, data[block.rows], residual[block.rows])

    def __repr__(self) -> str:
        return ", ".join(f"{block.name}: {block.noise!r}" for block in self.blocks)
