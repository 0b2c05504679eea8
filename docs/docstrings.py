"""Lays out the docstrings' `name : meaning` lists for the API reference."""

import re
from typing import Any

import griffe

HEADING = re.compile(r"^(\w+)\n-{4,}$", re.MULTILINE)
ENTRY = re.compile(r"^([\w*]+(?:, [\w*]+)*) : ", re.MULTILINE)


class Lists(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            obj.docstring.value = ENTRY.sub(r"- `\1`: ", HEADING.sub(r"**\1**\n", obj.docstring.value))
