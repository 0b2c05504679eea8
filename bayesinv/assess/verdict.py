"""What a check finds, in plain words."""

import textwrap
from collections.abc import Iterable
from dataclasses import dataclass


@dataclass(frozen=True)
class Finding:
    """What was seen (`message`) and what to try (`advice`). A remark is worth knowing, and is no fault.

    `kind` is a fixed word for programs to test. `where` holds the flat indices of the readings or cells concerned.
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
    """The `findings` of a check. It is `ok` if all of them are remarks."""

    findings: tuple[Finding, ...]

    @property
    def ok(self) -> bool:
        return all(finding.is_remark for finding in self.findings)

    def __repr__(self) -> str:
        faults = sum(not finding.is_remark for finding in self.findings)
        lines = [f"Not OK: {faults} fault{'s' if faults > 1 else ''} found." if faults else "OK: no fault found."]
        for finding in sorted(self.findings, key=lambda finding: finding.is_remark):
            text = f"{'Remark' if finding.is_remark else 'Fault'}: {finding}"
            lines.append(textwrap.fill(text, 110, initial_indent="- ", subsequent_indent="  "))
        return "\n".join(lines)


def listed(items: Iterable[object], most: int = 6) -> str:
    """A list for a sentence, cut short if it is long."""
    words = [str(item) for item in items]
    return ", ".join(words[:most]) + (f" and {len(words) - most} more" if len(words) > most else "")
