"""A progress bar for long runs, in terminals and notebooks."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any

# Seconds that a run must last before a bar that nobody asked for appears.
_DELAY = 1.0

_inside_bar = ContextVar("inside_bar", default=False)


def _in_notebook() -> bool:
    return "ipykernel.zmqshell" in sys.modules


def _watched() -> bool:
    """Whether a person is likely to be looking: a terminal or a notebook, and not a log file."""
    return _in_notebook() or (sys.stderr is not None and sys.stderr.isatty())


def _time_left(seconds: float) -> str:
    if seconds < 1:
        return ""
    return f", about {seconds:.0f} s left" if seconds < 100 else f", about {seconds / 60:.0f} min left"


class _Line:
    """Progress as one line of text that is written over. In a notebook, Rich's bar needs ipywidgets."""

    def __init__(self, total: float | None, label: str, *, transient: bool) -> None:
        self.total, self.label, self.transient, self.text = total, label, transient, ""
        self.first: tuple[float, float] | None = None

    def update(self, _: Any, completed: float) -> None:
        text = f"{self.label} {completed / self.total:4.0%}" if self.total else f"{self.label} ..."
        began, before = self.first = self.first or (time.monotonic(), completed)
        if self.total and before < completed < self.total:
            text += _time_left((time.monotonic() - began) * (self.total - completed) / (completed - before))
        if (text := text.ljust(len(self.text))) != self.text:
            self.text = text
            self._write(f"\r{text}")

    def stop(self) -> None:
        self._write(f"\r{' ' * len(self.text)}\r" if self.transient else "\n")

    def _write(self, text: str) -> None:
        sys.stderr.write(text)
        sys.stderr.flush()


class _Bar:
    """Counts from the start, and draws nothing (nor imports Rich) until it is told to appear."""

    def __init__(self, total: float | None, label: str) -> None:
        self.total, self.label, self.done = total, label, 0.0
        self.display: Any = None
        self.task: Any = None

    def appear(self, *, transient: bool) -> None:
        if _in_notebook():
            self.display = _Line(self.total, self.label, transient=transient)
            self.advance(0)
            return
        from rich import progress
        from rich.console import Console

        display = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.TaskProgressColumn(),
            progress.TimeRemainingColumn(elapsed_when_finished=True),
            console=Console(stderr=True),
            transient=transient,
            redirect_stdout=False,
            refresh_per_second=4,
        )
        self.task = display.add_task(self.label, total=self.total, completed=int(self.done))
        display.start()
        self.display = display

    def advance(self, steps: float = 1) -> None:
        self.done += steps
        if self.display is not None:
            self.display.update(self.task, completed=self.done)

    def close(self) -> None:
        if self.display is not None:
            self.display.stop()


@contextmanager
def bar(total: float | None, label: str, show: bool | None = None) -> Iterator[Callable[..., None]]:
    """Yield `advance(steps=1)`, which moves a bar of `total` steps on standard error.

    With `show=None` the bar appears only in a terminal or a notebook, once the run has lasted a second, and is
    cleared at the end. Bars opened inside another, shown or not, stay hidden.
    """
    counter = _Bar(total, label)
    with ExitStack() as cleanup:
        outermost = not _inside_bar.get()
        cleanup.callback(_inside_bar.set, not outermost)
        cleanup.callback(counter.close)
        _inside_bar.set(True)
        if outermost and show:
            counter.appear(transient=False)
        elif outermost and show is None and _watched():
            timer = threading.Timer(_DELAY, counter.appear, kwargs={"transient": True})
            timer.start()
            cleanup.callback(timer.join)
            cleanup.callback(timer.cancel)
        yield counter.advance
