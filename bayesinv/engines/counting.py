"""The count of solves that an engine records with its draws."""

from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from typing import Any

from bayesinv._core.solves import as_details, count_solves
from bayesinv.engines.base import Draws


def reports_solves(sample: Callable[..., Draws]) -> Callable[..., Draws]:
    """Add the calls of a nonlinear model to the details. Those on workers count if the engine notes them here."""

    @wraps(sample)
    def counted(*arguments: Any, **named: Any) -> Draws:
        with count_solves() as solves:
            found = sample(*arguments, **named)
        return replace(found, details={**found.details, **as_details(solves)})

    return counted
