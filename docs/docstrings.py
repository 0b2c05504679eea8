"""Lays out the docstrings' `name : meaning` lists and their examples for the API reference."""

import re
from typing import Any

import griffe

HEADING = re.compile(r"^(\w+)\n-{4,}$", re.MULTILINE)
ENTRY = re.compile(r"^([\w*]+(?:, [\w*]+)*) : ", re.MULTILINE)
EXAMPLE = re.compile(r"^>>> .*(?:\n.+)*", re.MULTILINE)


def _code(example: re.Match[str]) -> str:
    """Without the prompts, so that it can be copied. Any output becomes a comment."""
    lines = [line[4:] if line[:3] in (">>>", "...") else f"# {line}" for line in example[0].splitlines()]
    return "```python\n" + re.sub(r" *# doctest:.*", "", "\n".join(lines)) + "\n```"


class Lists(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            text = ENTRY.sub(r"- `\1`: ", HEADING.sub(r"**\1**\n", obj.docstring.value))
            obj.docstring.value = EXAMPLE.sub(_code, text)
