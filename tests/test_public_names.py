"""Programs written against a release keep working: its names stay, with their arguments in their order.

public_names.txt is that promise. A line may be added, or gain an optional argument, and nothing may be taken from it.
"""

import inspect
from pathlib import Path

import bayesinv as bi


def listing(module):
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from listing(value)
        elif inspect.isclass(value) and issubclass(value, Exception):
            yield f"{module.__name__}.{name}"
        else:
            signature = inspect.signature(value)
            parameters = [
                p.replace(annotation=p.empty, default=p.empty if p.default is p.empty else ...)
                for p in signature.parameters.values()
                if not p.name.startswith("_")
            ]
            yield f"{module.__name__}.{name}{inspect.Signature(parameters)}".replace("Ellipsis", "")


def test_the_public_names_and_arguments_are_those_promised():
    assert sorted(listing(bi)) == Path(__file__).with_name("public_names.txt").read_text().splitlines()
