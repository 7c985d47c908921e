"""How a result shows itself: as text by `print`, as a table in a notebook, and as a plot."""

import html
import importlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from psas_control.base.arrays import StaysFrozen

DIGITS = 6  # Significant digits.
_NO_MATH = "tex2jax_ignore mathjax_ignore"  # The classes that MathJax 2 and 3 pass over.


def show(value: Any) -> str:
    """Return a number, a vector or a matrix as one line of text, and anything else as its `str`."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(show, value)) + "]"
    if isinstance(value, complex) and value.imag == 0:
        value = value.real
    if isinstance(value, float | complex):
        return f"{value + 0.0:.{DIGITS}g}"
    return str(value)


def _as_html(text: str) -> str:
    """Return `text` escaped for HTML. A notebook will not read its dollar signs as LaTeX."""
    # MathJax typesets what stands between two dollar signs in one element.
    return html.escape(text).replace("$", "<span>&#36;</span>")


@dataclass(frozen=True)
class Section:
    """A table of a report, with an optional caption and header. `show` formats each cell."""

    rows: Sequence[tuple[Any, ...]]
    header: tuple[str, ...] = ()
    caption: str = ""

    def text(self) -> str:
        """Return the table as indented lines with aligned columns."""
        rows = [[show(cell) for cell in row] for row in (self.header, *self.rows) if row]
        columns = range(max(map(len, rows), default=0))
        # A row's last cell may be a sentence, so it sets no width.
        widths = [
            max((len(row[i]) for row in rows if i < len(row) - 1), default=0) for i in columns
        ]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        if self.caption:
            return "\n".join([f"  {self.caption}", *(f"    {line}" for line in lines)])
        return "\n".join(f"  {line}" for line in lines)

    def html(self) -> str:
        def line(cells: tuple[Any, ...], tag: str) -> str:
            left = 'style="text-align:left"'
            return "".join(f"<{tag} {left}>{_as_html(show(cell))}</{tag}>" for cell in cells)

        lines = [line(self.header, "th")] + [line(row, "td") for row in self.rows]
        caption = f"<p><em>{_as_html(self.caption)}</em></p>" if self.caption else ""
        return caption + "<table>" + "".join(f"<tr>{row}</tr>" for row in lines if row) + "</table>"


class Report(StaysFrozen):
    """A mixin that prints a result as text, and shows it as tables in a notebook.

    A subclass must define `_describe`. If the subclass is a dataclass, it must set ``repr=False``.
    """

    def _describe(self) -> tuple[str, list[Section]]:
        """Return a title and the tables beneath it."""
        raise NotImplementedError

    def __str__(self) -> str:
        title, sections = self._describe()
        return "\n".join([title, "\n\n".join(section.text() for section in sections)]).rstrip()

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        title, sections = self._describe()
        tables = "".join(section.html() for section in sections)
        return f'<div class="{_NO_MATH}"><strong>{_as_html(title)}</strong>{tables}</div>'

    def _repr_markdown_(self) -> None:
        """Return None, so that python-control does not send the HTML again as Markdown."""


def draw(plot: str, *args: Any, **kwargs: Any) -> Any:
    """Call the public plot function named `plot`, and return its result.

    The plotting code imports this module. To avoid a circular import, the plotting code is imported
    only when `draw` is called.
    """
    return getattr(importlib.import_module("psas_control"), plot)(*args, **kwargs)
