"""Forward models that are served over HTTP by the UM-Bridge protocol."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from bayesinv._core.adapters.extras import require
from bayesinv._core.arrays import Array
from bayesinv.domains.grid import Grid
from bayesinv.errors import BayesinvError, InputError
from bayesinv.operators.nonlinear import Nonlinear


class ServerError(BayesinvError, ConnectionError):
    """The server does not answer. That says nothing of `x`, so it ends a run, and is never a rejection."""


class UMBridge(Nonlinear):
    """The model `name` of the UM-Bridge server at `url`, such as `"http://localhost:4242"`.

    `x` is the model's inputs end to end, and the readings are its outputs end to end. `name` may be left out if the
    server has one model. `config` goes along with every request. The server's `Gradient`, or else its `ApplyJacobian`,
    is used if it has one, and `check` is as for `Nonlinear`.
    """

    client: "_Client"

    def __init__(
        self,
        url: str,
        name: str | None = None,
        *,
        grid: Grid | None = None,
        config: Mapping[str, Any] | None = None,
        at: Any = None,
        check: bool = True,
    ) -> None:
        client = _Client(url, name, dict(config or {}))
        adjoint = client.adjoint if client.model.supports_gradient() else None
        jacobian = client.jacobian if client.model.supports_apply_jacobian() and not adjoint else None
        size = sum(client.inputs)
        super().__init__(client.evaluate, size if grid is None else grid, jacobian, adjoint=adjoint, at=at, check=check)
        if self.grid.size != size:
            raise InputError(
                f"The grid has {self.grid.size} cells, but the model takes {size} inputs. Make them agree."
            )
        self._set(client=client)

    def __repr__(self) -> str:
        return f"UMBridge({self.client.model.name!r}, {self.grid.size} unknowns)"


class _Client:
    def __init__(self, url: str, name: str | None, config: dict[str, Any]) -> None:
        umbridge = require("umbridge", "umbridge", "A UM-Bridge model")
        if not isinstance(url, str) or not url.startswith(("http://", "https://")):
            raise InputError(f'url must be an address such as "http://localhost:4242"; got {url!r}.')
        self.url, self.config = url.rstrip("/"), config
        try:
            offered = self._ask(umbridge.supported_models, self.url)
        except (LookupError, TypeError, ValueError, RuntimeWarning) as error:
            raise InputError(f"{url} does not answer as a UM-Bridge 1.0 server ({error}). Check the port.") from None
        if name not in offered and (name is not None or len(offered) != 1):
            raise InputError(f"The server at {url} has the models {offered}, and name is {name!r}. Name one of them.")
        self.model = self._ask(umbridge.HTTPModel, self.url, name or offered[0])
        self.inputs: list[int] = self._ask(self.model.get_input_sizes, config)
        self.outputs: list[int] = self._ask(self.model.get_output_sizes, config)

    def _ask(self, request: Callable[..., Any], *arguments: Any) -> Any:
        import requests

        try:
            return request(*arguments)
        except (requests.ConnectionError, requests.exceptions.ChunkedEncodingError) as error:
            raise ServerError(
                f"The UM-Bridge server at {self.url} does not answer. Start it, or check the address. A run with "
                "checkpoint= continues from where it stopped."
            ) from error

    def evaluate(self, x: Array) -> Array:
        outputs = self._ask(self.model, _lists(x, self.inputs), self.config)
        return np.concatenate([np.array(part, dtype=float) for part in outputs])  # JSON's null becomes NaN

    def adjoint(self, x: Array, v: Array) -> Array:
        at, weights = _lists(x, self.inputs), _lists(v, self.outputs)
        parts = [
            [self._ask(self.model.gradient, i, j, at, weight, self.config) for i, weight in enumerate(weights)]
            for j in range(len(at))
        ]
        return np.concatenate([np.array(part, dtype=float).sum(axis=0) for part in parts])

    def jacobian(self, x: Array) -> Array:
        at, outputs = _lists(x, self.inputs), range(len(self.outputs))
        columns = [
            np.concatenate([self._ask(self.model.apply_jacobian, i, j, at, unit, self.config) for i in outputs])
            for j, size in enumerate(self.inputs)
            for unit in np.eye(size).tolist()
        ]
        return np.array(columns, dtype=float).T


def _lists(vector: Array, sizes: list[int]) -> list[list[float]]:
    return [part.tolist() for part in np.split(vector.reshape(-1), np.cumsum(sizes)[:-1])]
