"""Where the tally is shown while it grows, and once more at the end: a terminal, or a pipe."""

import contextlib
import math
import sys
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.live import Live

from shadowprice.monitor.counting.tally import Tally
from shadowprice.monitor.display import piped
from shadowprice.monitor.display.view import picture

_REDRAW_SECONDS = 0.5
_REPORT_SECONDS = 10.0


class Terminal:
    def __init__(self, tally: Tally, console: Console) -> None:
        self._tally = tally
        self._console = console

    @contextlib.contextmanager
    def watching(self) -> Iterator[Callable[[float], None]]:
        """Gives a function to call often, with the time."""
        console, drawn = self._console, -math.inf

        def refresh(now: float) -> None:
            nonlocal drawn
            if abs(now - drawn) >= _REDRAW_SECONDS:
                drawn = now
                live.update(picture(self._tally, now, *console.size), refresh=True)

        with Live(console=console, screen=True, auto_refresh=False) as live:
            yield refresh

    def show(self, now: float) -> None:
        width, height = self._console.size
        # The shell's prompt needs a row.
        self._console.print(picture(self._tally, now, width, height - 1))


class Pipe:
    def __init__(self, tally: Tally) -> None:
        self._tally = tally
        self._reported = -math.inf

    @contextlib.contextmanager
    def watching(self) -> Iterator[Callable[[float], None]]:
        yield self._refresh

    def show(self, now: float) -> None:
        self._report(now, -math.inf)

    def _refresh(self, now: float) -> None:
        status = self._tally.status
        due = abs(now - self._reported) >= _REPORT_SECONDS
        if due and (status.caught_up or not status.connected):
            self._report(now, self._reported)

    def _report(self, now: float, since: float) -> None:
        self._reported = now
        sys.stdout.writelines(f"{line}\n" for line in piped.lines(self._tally, now, since))
        sys.stdout.flush()


def screen_for(tally: Tally) -> Terminal | Pipe:
    console = Console(highlight=False, markup=False, emoji=False)
    can_draw = console.encoding.startswith("utf") and not console.is_dumb_terminal
    return Terminal(tally, console) if sys.stdout.isatty() and can_draw else Pipe(tally)
