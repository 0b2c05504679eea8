"""Options of the form NAME=VALUE."""

import ast
from typing import Any

from bayesinv._core.arrays import one_of
from bayesinv.errors import InputError

_READ_OPTIONS = ("table", "separator", "decimal", "thousands", "encoding", "lines")


def add_pairs(group: Any, option: str, description: str) -> None:
    group.add_argument(option, action="append", default=[], metavar="NAME=VALUE", help=description)


def parse_value(text: str) -> Any:
    """A number, true, false, none, or a Python list, dictionary or quoted text. Anything else is text."""
    if text.casefold() in (words := {"true": True, "false": False, "none": None}):
        return words[text.casefold()]
    for convert in (int, float, ast.literal_eval) if text.startswith(tuple("[({'\"")) else (int, float):
        try:
            return convert(text)
        except (ValueError, SyntaxError, TypeError):
            continue
    return text


def named(pairs: list[str], option: str) -> dict[str, str]:
    """The NAME=VALUE pairs of an option."""
    found = {}
    for pair in pairs:
        name, equals, value = pair.partition("=")
        name = name.strip().replace("-", "_")
        if not equals or not name.isidentifier():
            raise InputError(f"{option} takes NAME=VALUE, with no space around the sign; got {pair!r}.")
        if name in found:
            raise InputError(f"{option} gives {name} twice. Keep one.")
        found[name] = value
    return found


def read_options(pairs: list[str], option: str) -> dict[str, Any]:
    """Those of `read_table`, from NAME=VALUE pairs."""
    found: dict[str, Any] = {one_of(k, f"{option} option", _READ_OPTIONS): v for k, v in named(pairs, option).items()}
    if "separator" in found:
        found["separator"] = {"tab": "\t", r"\t": "\t", "space": " "}.get(found["separator"], found["separator"])
    if "table" in found and found["table"].isdecimal():
        found["table"] = int(found["table"])
    if "lines" in found:
        found["lines"] = tuple(parse_value(end.strip() or "none") for end in found["lines"].strip("()[]").split(","))
    return found
