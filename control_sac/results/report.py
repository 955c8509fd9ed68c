"""Small tables, as text for a terminal and as HTML for a notebook."""

from collections.abc import Sequence
from html import escape

Rows = Sequence[tuple[str, ...]]


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def names(labels: Sequence[str]) -> str:
    """Up to eight labels."""
    return ", ".join(labels[:8]) + (", ..." if len(labels) > 8 else "") or "none"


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
