"""Progress: bars on a terminal, plain lines in a log."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

from rich import progress as bars
from rich.console import Console

_LINE_SECONDS = 20


class Progress:
    """Says nothing without a console."""

    def __init__(self, console: Console | None = None) -> None:
        self._console = console

    def say(self, text: str) -> None:
        """Print a line."""
        if self._console:
            self._console.print(text, markup=False, highlight=False, soft_wrap=True)

    @contextmanager
    def stage(self, name: str, done: int, total: int, unit: str = "blocks") -> Iterator[Callable[[], None]]:
        """Yield what to call after each block or task."""
        if self._console is None or not self._console.is_terminal:
            yield from self._lines(name, done, total, unit)
            return
        columns = (
            bars.TextColumn("{task.description:<12}"),
            bars.BarColumn(),
            bars.MofNCompleteColumn(),
            bars.TimeElapsedColumn(),
            bars.TextColumn("left"),
            bars.TimeRemainingColumn(),
        )
        with bars.Progress(*columns, console=self._console, speed_estimate_period=600) as display:
            task = display.add_task(name, total=total, completed=done)
            yield lambda: display.advance(task)

    def _lines(self, name: str, done: int, total: int, unit: str) -> Iterator[Callable[[], None]]:
        before, started, printed = done, time.monotonic(), time.monotonic()

        def advance() -> None:
            nonlocal done, printed
            done += 1
            if time.monotonic() - printed > _LINE_SECONDS and done < total:
                printed = time.monotonic()
                left = timedelta(seconds=round((printed - started) * (total - done) / (done - before)))
                self.say(f"{name}: {done}/{total} {unit}, {left} left")

        yield advance
        kept = f" ({before} kept from before)" if before else ""
        self.say(f"{name}: {done}/{total} {unit} in {time.monotonic() - started:.1f} s{kept}")
