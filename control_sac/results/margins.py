"""Where pickles of earlier releases look for the margins' records."""

from ..model.margins import Margin, Margins

__all__ = ["Margin", "Margins"]
