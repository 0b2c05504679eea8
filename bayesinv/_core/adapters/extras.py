"""Optional packages, imported when first needed."""

import importlib
from typing import Any

from bayesinv.errors import MissingExtraError


def require(module: str, extra: str, purpose: str) -> Any:
    """Import `module`, or say which extra installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs the package {module}, which is not installed. "
            f'In a checkout of bayesinv, run: pip install ".[{extra}]"'
        ) from error
