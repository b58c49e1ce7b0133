"""Progress bars, notices and tables. What comes from the user's files is never taken as markup."""

import contextlib
import functools
import re
import textwrap
import threading
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from rich import box, progress
from rich.console import Console
from rich.table import Table

from ..errors import Notice
from ..io.text import UNPRINTABLE
from ..runtime.progress import Progress

_WIDTH = 80

out = Console(markup=False, emoji=False, highlight=False)
err = Console(markup=False, emoji=False, highlight=False, stderr=True)


def plain(text: object) -> str:
    """With escapes for control codes, and for letters that the terminal's encoding lacks."""
    shown = re.sub(rf"(?!\n){UNPRINTABLE.pattern}", lambda x: ascii(x[0])[1:-1], str(text))
    return shown.encode(out.encoding, "backslashreplace").decode(out.encoding)


def say(text: object, console: Console = out) -> None:
    console.print(plain(text), soft_wrap=True)


def prose(text: str, console: Console = out, indent: str = "") -> None:
    """Wrapped between words, so that paths stay whole."""
    wrapper = textwrap.TextWrapper(
        min(_WIDTH, console.width), indent, indent, break_long_words=False, break_on_hyphens=False
    )
    if text:
        say("\n".join(map(wrapper.fill, text.split("\n"))), console)


@contextlib.contextmanager
def notices() -> Iterator[None]:
    """Show each of our warnings once, as a plain line."""
    note_once = functools.cache(lambda text: prose(text, err))
    usual = warnings.showwarning

    def show(message: Any, category: type[Warning], *where: Any) -> None:
        if issubclass(category, Notice):
            note_once(f"note: {message}")
        else:
            usual(message, category, *where)

    with warnings.catch_warnings():
        warnings.showwarning = show  # type: ignore[assignment]
        yield


@contextlib.contextmanager
def progress_bars() -> Iterator[Progress]:
    columns = "{task.description}", progress.BarColumn(), progress.MofNCompleteColumn()
    lock = threading.Lock()
    with progress.Progress(
        *columns,
        progress.TimeElapsedColumn(),
        console=err,
        transient=True,
        disable=not err.is_terminal,
    ) as bars:
        added = functools.cache(bars.add_task)

        def step(task: str, total: int) -> None:
            with lock:
                bars.advance(added(task, total=total))

        yield step


def table(columns: Sequence[str], rows: Iterable[Sequence[object]], caption: str = "") -> None:
    """Numbers are set to the right, and None is a dash."""
    rows = list(rows)
    grid = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for index, name in enumerate(columns):
        words = any(isinstance(row[index], str) for row in rows)
        grid.add_column(name, justify="left" if words else "right", overflow="fold")
    for row in rows:
        grid.add_row(
            *("-" if x is None else f"{x:.1f}" if isinstance(x, float) else plain(x) for x in row)
        )
    out.print(grid)
    if caption:
        prose(caption)
