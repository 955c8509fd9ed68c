"""Small tables, as text for a terminal and as HTML for a notebook."""

from collections.abc import Sequence
from html import escape

import numpy as np

from .._types import Array
from ..hardware.counting import support

MAX_NAMES = 8
MAX_LINKS = 3
MAX_ROWS = 40  # of cases or of limits. Of more, a report lists the worst
Rows = Sequence[tuple[str, ...]]


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def names(labels: Sequence[str]) -> str:
    """The first few labels."""
    return ", ".join(labels[:MAX_NAMES]) + (", ..." if len(labels) > MAX_NAMES else "") or "none"


def links(device: Array, states: Sequence[str], tolerance: float) -> str:
    """A device's strongest links, each with its gain."""
    used = np.flatnonzero(support(device, tolerance))
    strongest = used[np.argsort(-np.abs(device[used]), kind="stable")[:MAX_LINKS]]
    more = f" and {len(used) - MAX_LINKS} more" if len(used) > MAX_LINKS else ""
    return ", ".join(f"{states[i]} ({device[i]:.3g})" for i in strongest) + more or "no state"


def as_text(title: str, rows: Rows, header: bool = False) -> str:
    """Columns aligned: on the right under a header, since they are numbers, else on the left."""
    widths = [max(map(len, column)) for column in zip(*rows)]
    align = str.rjust if header else str.ljust
    lines = ("  ".join(align(cell, width) for cell, width in zip(row, widths)) for row in rows)
    return "\n".join([title, *(f"  {line}".rstrip() for line in lines)])


def as_html(title: str, rows: Rows, header: bool = False) -> str:
    def cell(text: str, heading: bool) -> str:
        tag, side = "th" if heading else "td", "right" if header else "left"
        return f'<{tag} style="text-align: {side}">{_escaped(text)}</{tag}>'

    body = "".join(
        "<tr>"
        + "".join(cell(text, (i if header else j) == 0) for j, text in enumerate(row))
        + "</tr>"
        for i, row in enumerate(rows)
    )
    # The classes keep MathJax away from a label with a dollar sign.
    table = '<table class="tex2jax_ignore mathjax_ignore">'
    return f"{table}<caption>{_escaped(title)}</caption>{body}</table>"


def _escaped(text: str) -> str:
    return escape(text).replace("$", "<span>$</span>")
