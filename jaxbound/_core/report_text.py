"""Paragraphs and tables, set both as plain text and as HTML."""

from collections.abc import Sequence
from html import escape
from typing import NamedTuple, Self


class Paragraph(NamedTuple):
    text: str
    is_strong: bool = False

    def plain(self) -> str:
        return self.text

    def html(self) -> str:
        text = escape(self.text)
        return f"<p><strong>{text}</strong></p>" if self.is_strong else f"<p>{text}</p>"


class Column(NamedTuple):
    heading: str
    cells: Sequence[str]
    is_numeric: bool = True


class Table(NamedTuple):
    """A column with nothing in it is left out."""

    columns: Sequence[Column]

    def plain(self) -> str:
        padded = []
        for heading, cells, is_numeric in self._filled():
            width = max(map(len, [heading, *cells]))
            pad = str.rjust if is_numeric else str.ljust
            padded.append([pad(cell, width) for cell in [heading, *cells]])
        return "\n".join("  ".join(row).rstrip() for row in zip(*padded, strict=True))

    def html(self) -> str:
        tagged = []
        for heading, cells, is_numeric in self._filled():
            style = f'style="text-align: {"right" if is_numeric else "left"}"'
            body = [f"<td {style}>{escape(cell)}</td>" for cell in cells]
            tagged.append([f"<th {style}>{escape(heading)}</th>", *body])
        head, *rows = (f"<tr>{''.join(row)}</tr>" for row in zip(*tagged, strict=True))
        return f"<table><thead>{head}</thead><tbody>{''.join(rows)}</tbody></table>"

    def _filled(self) -> list[Column]:
        return [self.columns[0], *(column for column in self.columns[1:] if any(column.cells))]


Block = Paragraph | Table


class Report(str):
    """Text that a REPL shows without quotes, and a notebook as tables."""

    _html: str

    @classmethod
    def _of(cls, blocks: Sequence[Block]) -> Self:
        text = blocks[0].plain()
        for block in blocks[1:]:
            text += ("\n\n" if isinstance(block, Table) else "\n") + block.plain()
        report = cls(text)
        # The classes keep MathJax from reading a name with dollar signs as a formula.
        body = "".join(block.html() for block in blocks)
        report._html = f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'
        return report

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html
