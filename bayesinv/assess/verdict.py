"""What a check finds, in plain words."""

import textwrap
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from bayesinv._core import display


@dataclass(frozen=True)
class Finding:
    """One thing that a check has found.

    Attributes
    ----------
    kind : a fixed word for programs to test.
    message : what was seen.
    advice : what to try.
    is_remark : whether it is only worth knowing, and no fault.
    where : the flat indices of the readings or cells concerned.
    """

    kind: str
    message: str
    advice: str
    is_remark: bool = False
    where: tuple[int, ...] = ()

    def __str__(self) -> str:
        return f"{self.message} {self.advice}"


@dataclass(frozen=True, repr=False)
class Verdict:
    """What `check` returns.

    Attributes
    ----------
    findings : each a `Finding`.
    ok : whether all of them are remarks.

    Examples
    --------
    >>> verdict = bi.check(bi.gallery.gravity(16, rng=0))
    >>> [finding.kind for finding in verdict.findings if not finding.is_remark]
    """

    findings: tuple[Finding, ...]

    @property
    def ok(self) -> bool:
        return all(finding.is_remark for finding in self.findings)

    @property
    def _headline(self) -> str:
        faults = sum(not finding.is_remark for finding in self.findings)
        return f"Not OK: {faults} fault{'s' if faults > 1 else ''} found." if faults else "OK: no fault found."

    @property
    def _ordered(self) -> list[tuple[str, Finding]]:
        """Faults first."""
        ordered = sorted(self.findings, key=lambda finding: finding.is_remark)
        return [("Remark" if finding.is_remark else "Fault", finding) for finding in ordered]

    def __repr__(self) -> str:
        indents: dict[str, Any] = {"initial_indent": "- ", "subsequent_indent": "  "}
        lines = [textwrap.fill(f"{kind}: {finding}", 110, **indents) for kind, finding in self._ordered]
        return "\n".join([self._headline, *lines])

    def _repr_html_(self) -> str | None:
        if type(self).__repr__ is not Verdict.__repr__:  # a subclass with more to say
            return None
        rows = [(kind, finding.message, finding.advice) for kind, finding in self._ordered]
        return display.table(self._headline, rows, headings=("", "What was seen", "What to try"))


def listed(items: Iterable[object], most: int = 6) -> str:
    """A list for a sentence, cut short if it is long."""
    words = [str(item) for item in items]
    return ", ".join(words[:most]) + (f" and {len(words) - most} more" if len(words) > most else "")
