"""Forward models that are served over HTTP by the UM-Bridge protocol."""

import json
import re
import urllib.error
import urllib.request
from collections.abc import Mapping
from functools import lru_cache
from http.client import HTTPException
from typing import Any

import numpy as np

from bayesinv._core.arrays import Array, as_count, as_number
from bayesinv.domains.base import Domain
from bayesinv.errors import InputError
from bayesinv.operators.faults import RETRIES, UnavailableError, persist
from bayesinv.operators.nonlinear import Nonlinear

_GREETING = 30.0  # seconds at most for the list of models, which takes a server no work
# Python's server writes numbers as Python prints them, and JSON has no such words.
_NOT_FINITE = re.compile(rb"(?<=[\[, ])-?(?:nan|inf)(?=[\], ])")


class UMBridge(Nonlinear):
    """A model on a UM-Bridge server. `x` is its inputs end to end, and the readings are its outputs end to end.

    The server's `Gradient`, or else its `ApplyJacobian`, is used if it has one. An `x` is ruled out where the model
    returns NaN, or fails twice while it still works elsewhere. Any other failure says nothing of `x`: the request is
    repeated, and then the run ends with the cause. With `checkpoint=` it resumes to the draws of an unbroken run.

    Parameters
    ----------
    url : the server's address, such as `"http://localhost:4242"`.
    name : the model. It may be left out if the server has one.
    grid : the cells of `x`; by default, as many as the model has inputs.
    config : goes along with every request.
    at, check : as for `Nonlinear`.
    timeout : the seconds that one request may wait for the server.
    retries : how often a request is repeated, after pauses that double from 0.25 s up to a minute.

    Examples
    --------
    >>> def served(data):
    ...     forward = bi.operators.UMBridge("http://localhost:4242", "forward", timeout=60)
    ...     return bi.Problem(forward, data, prior=bi.priors.Gaussian(std=1))
    """

    client: "_Client"

    def __init__(
        self,
        url: str,
        name: str | None = None,
        *,
        grid: Domain | None = None,
        config: Mapping[str, Any] | None = None,
        at: Any = None,
        check: bool = True,
        timeout: float = 3600.0,
        retries: int = RETRIES,
    ) -> None:
        retries = as_count(retries, "retries", least=0)
        if not as_number(timeout, "timeout") > 0:
            raise InputError(f"timeout is {timeout!r}, and must be a positive number of seconds.")
        client = _Client(url, name, dict(config or {}), float(timeout), retries)
        adjoint = client.adjoint if client.supports.get("Gradient") else None
        jacobian = client.jacobian if client.supports.get("ApplyJacobian") and not adjoint else None
        size = sum(client.inputs)
        super().__init__(client.evaluate, size if grid is None else grid, jacobian, adjoint=adjoint, at=at, check=check)
        if self.grid.size != size:
            raise InputError(
                f"The grid has {self.grid.size} cells, but the model takes {size} inputs. Make them agree."
            )
        self._set(client=client, _retries=retries)

    def __repr__(self) -> str:
        return f"UMBridge({self.client.name!r}, {self.grid.size} unknowns)"


class _WrongAnswer(ConnectionError):
    """Something answers, but not as the protocol says."""


class _Client:
    """The protocol's requests. The `umbridge` package's client has no timeout, and hides the HTTP status."""

    def __init__(self, url: str, name: str | None, config: dict[str, Any], timeout: float, retries: int) -> None:
        if not isinstance(url, str) or not url.startswith(("http://", "https://")):
            raise InputError(f'url must be an address such as "http://localhost:4242"; got {url!r}.')
        try:
            json.dumps(config, allow_nan=False)
        except (TypeError, ValueError) as error:
            raise InputError(f"config cannot be sent as JSON ({error}). Use numbers, text, lists and dicts.") from None
        self.url = url.rstrip("/")
        self.config = config
        self.timeout = timeout
        offered = self._offered()
        if name not in offered and (name is not None or len(offered) != 1):
            raise InputError(f"The server at {url} has the models {offered}, and name is {name!r}. Name one of them.")
        self.name = name or offered[0]

        def describe(path: str, key: str) -> Any:
            return persist(lambda: self._ask(path, key), retries=retries)

        try:
            self.supports: dict[str, bool] = describe("ModelInfo", "support")
            self.inputs: list[int] = describe("InputSizes", "inputSizes")
            self.outputs: list[int] = describe("OutputSizes", "outputSizes")
        except RuntimeError as error:
            raise InputError(f"{error}, when asked for its sizes. Check config, and the server's log.") from None

    def _offered(self) -> list[str]:
        try:
            info = self._request("Info", None, min(self.timeout, _GREETING))
            if info.get("protocolVersion") != 1.0 or not isinstance(info.get("models"), list):
                raise _WrongAnswer(f"it says {info!r:.100}")
        except (_WrongAnswer, RuntimeError) as error:
            raise InputError(
                f"{self.url} does not answer as a UM-Bridge 1.0 server ({error}). Check the port."
            ) from None
        except OSError as error:
            raise UnavailableError(f"{error}. Start it, or check the address.") from error
        return list(info["models"])

    def _request(self, path: str, body: Mapping[str, Any] | None, timeout: float) -> dict[str, Any]:
        """The answer; an `OSError` for a fault of the machinery; a `RuntimeError` for what may be the model's own."""
        server = f"The UM-Bridge server at {self.url}"
        data = None if body is None else json.dumps(body, allow_nan=False).encode()
        request = urllib.request.Request(f"{self.url}/{path}", data, {"Content-Type": "application/json"})
        try:
            status, text = _exchange(request, timeout)
        except (OSError, HTTPException) as error:
            cause = getattr(error, "reason", error)
            detail = f"within timeout={timeout:g} s" if isinstance(cause, TimeoutError) else f"({cause})"
            raise ConnectionError(f"{server} does not answer {detail}") from error
        answer = _parsed(text)
        if status == 200 and answer and "error" not in answer:
            return answer
        said = f"{server} answers {path} with status {status}: {text.decode(errors='replace').strip()[:200]!r}"
        if status in (429, 502, 503, 504):
            raise ConnectionError(said)
        # A model that raises gives a bare 500, and one that returns nothing an InvalidOutput. The C++ and other
        # servers let a model refuse an input in its own words.
        is_protocols = any(kind in str(answer.get("error")) for kind in ("ModelNotFound", "UnsupportedFeature"))
        raise RuntimeError(said) if (status == 500 or "error" in answer) and not is_protocols else _WrongAnswer(said)

    def _ask(self, path: str, key: str = "output", **arguments: Any) -> Any:
        answer = self._request(path, {"name": self.name, "config": self.config, **arguments}, self.timeout)
        if key not in answer:
            raise _WrongAnswer(f"The UM-Bridge server at {self.url} answers {path} with no {key}")
        return answer[key]

    def evaluate(self, x: Array) -> Array:
        outputs = self._ask("Evaluate", input=_lists(x, self.inputs))
        return _numbers([number for part in outputs for number in part], sum(self.outputs))

    def adjoint(self, x: Array, v: Array) -> Array:
        at = _lists(x, self.inputs)
        parts = [
            [
                _numbers(self._ask("Gradient", outWrt=i, inWrt=j, input=at, sens=weights), size)
                for i, weights in enumerate(_lists(v, self.outputs))
            ]
            for j, size in enumerate(self.inputs)
        ]
        return np.concatenate([np.sum(part, axis=0) for part in parts])

    def jacobian(self, x: Array) -> Array:
        at = _lists(x, self.inputs)

        def column(j: int, unit: list[float]) -> Array:
            parts = [
                self._ask("ApplyJacobian", outWrt=i, inWrt=j, input=at, vec=unit) for i in range(len(self.outputs))
            ]
            return _numbers([number for part in parts for number in part], sum(self.outputs))

        return np.array([column(j, unit) for j, size in enumerate(self.inputs) for unit in np.eye(size).tolist()]).T


@lru_cache(maxsize=1)
def _opener(proxies: tuple[tuple[str, str], ...]) -> urllib.request.OpenerDirector:
    """Making one loads the certificates, which is slow. That of `urlopen` never sees a change of proxy."""
    return urllib.request.build_opener(urllib.request.ProxyHandler(dict(proxies)))


def _exchange(request: urllib.request.Request, timeout: float) -> tuple[int, bytes]:
    try:
        with _opener(tuple(urllib.request.getproxies().items())).open(request, timeout=timeout) as response:
            return response.status, response.read()
    except urllib.error.HTTPError as refusal:
        with refusal:
            return refusal.code, refusal.read()


def _parsed(text: bytes) -> dict[str, Any]:
    """The JSON object in `text`, or an empty one."""
    try:
        answer = json.loads(_NOT_FINITE.sub(b"null", text))
    except ValueError:
        return {}
    return answer if isinstance(answer, dict) else {}


def _numbers(values: list[float | None], size: int) -> Array:
    if len(values) != size:
        raise RuntimeError(f"The UM-Bridge model returns {len(values)} numbers, and has declared {size}")
    return np.array(values, dtype=float)  # JSON's null becomes NaN


def _lists(vector: Array, sizes: list[int]) -> list[list[float]]:
    return [part.tolist() for part in np.split(vector.reshape(-1), np.cumsum(sizes)[:-1])]
