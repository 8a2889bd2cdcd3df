"""A table that prints in a terminal and in a notebook."""

from abc import ABC, abstractmethod
from html import escape


class Tabular(ABC):
    @abstractmethod
    def _table(self) -> tuple[str, list[list[str]]]:
        """A caption, and rows of which the first is the heading."""

    def __repr__(self) -> str:
        caption, rows = self._table()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return "\n".join([caption, *lines])

    def _repr_html_(self) -> str:
        caption, (heading, *rows) = self._table()

        def line(tag: str, cells: list[str]) -> str:
            return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

        return (
            f"<table><caption>{escape(caption)}</caption><thead>{line('th', heading)}</thead>"
            f"<tbody>{''.join(line('td', row) for row in rows)}</tbody></table>"
        )
