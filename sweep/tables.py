"""Tables as plain text, LaTeX, Markdown and HTML, for the command line and for notebooks.

Users' text stays text: it is escaped, so that no terminal, browser or typesetter acts on it.
"""

import html
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]")
_MAX_HTML_ROWS = 500  # More would slow a notebook down.
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
)
_SYMBOLS = (
    "≤leq ≥geq ≠neq ≈approx ≡equiv ∞infty ∂partial ∈in √surd ∑sum ℓell "
    "ϵepsilon ϕphi ϑvartheta ϱvarrho ςvarsigma µmu"
)
_ACCENTS = {"\u0302": "hat", "\u0303": "tilde", "\u0304": "bar", "\u0305": "bar", "\u0307": "dot"}
_LATEX = {
    **{each: f"\\{each}" for each in "&%$#_{}"},
    **{each: f"${each}$" for each in "<>|"},
    **{each: f"{{{each}}}" for each in "[]*`"},  # After a row's end, [ and * are arguments.
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "-": "{-}",
    # pdfLaTeX has neither Greek nor mathematics in text.
    "−": "$-$",
    "′": "$'$",
    **{each[0]: f"$\\{each[1:]}$" for each in _SYMBOLS.split()},
    **{each: f"$_{unicodedata.normalize('NFKC', each)}$" for each in "₀₁₂₃₄₅₆₇₈₉ᵢⱼₖₙᵣₜ"},
    **{each: f"$^{unicodedata.normalize('NFKC', each)}$" for each in "⁰¹²³⁴⁵⁶⁷⁸⁹"},
    "⁻": "$^-$",
    **{
        unicodedata.lookup(
            f"greek {'small' if name.islower() else 'capital'} letter {name.replace('mbd', 'md')}"
        ): f"$\\{name}$"
        for name in _GREEK.split()
    },
}
_ACCENTED = re.compile(rf"(?:\$(\\\w+)\$|([A-Za-z]))([{''.join(_ACCENTS)}])")
_MINUS = re.compile(r"(?<![\w}])\{-\}(?=\.?\d|inf)")
_MARKDOWN = re.compile(r"[\\`*\[\]<>|&~$#!]|(?<![^\W_])_|_(?![^\W_])")


class Number(str):
    """A number that has been rounded already, as the text of just those digits."""


@dataclass(frozen=True, repr=False)
class Table:
    """Rows under headings, and notes. Print it, show it in a notebook, or convert it."""

    columns: Sequence[str]
    rows: Sequence[Sequence[Any]]
    notes: Sequence[str] = ()
    labels: int = 0  # How many of the first columns say which row it is.
    in_symbols: "Table | None" = None  # With σ for sigma, for LaTeX.

    def to_latex(self) -> str:
        """A `tabular` that needs no package, and its notes."""
        table = self.in_symbols or self
        lines = (table.columns, *table._cells())
        heading, *body = (" & ".join(map(_latex_cell, row)) + r" \\" for row in lines)
        sides = "".join("r" if each else "l" for each in table._are_numbers())
        parts = [rf"\begin{{tabular}}{{{sides}}}", r"\hline", heading, r"\hline"]
        parts += [*body, r"\hline", r"\end{tabular}"]
        if table.notes:
            parts += ["", r"{\footnotesize\noindent", *map(_escape_latex, table.notes), r"\par}"]
        return escape_controls("\n".join(parts))

    def to_markdown(self) -> str:
        """A pipe table, and its notes as a list."""
        lines = (self.columns, *self._cells())
        heading, *body = (f"| {' | '.join(map(_escape_markdown, row))} |" for row in lines)
        rule = "|" + "".join("---:|" if each else "---|" for each in self._are_numbers())
        notes = [""] * bool(self.notes) + [f"- {_escape_markdown(each)}" for each in self.notes]
        return escape_controls("\n".join([heading, rule, *body, *notes]))

    def to_pandas(self) -> "pd.DataFrame":
        """The rounded numbers, with the labels of the rows as the index."""
        import pandas as pd

        rows = [list(map(to_plain, row)) for row in self.rows]
        frame, labels = pd.DataFrame(rows, columns=list(self.columns)), self.columns[: self.labels]
        return frame.set_index(list(labels)) if labels else frame

    def __repr__(self) -> str:
        lines, padded, are_numbers = [self.columns, *self._cells()], [], self._are_numbers()
        for i, cells in enumerate(zip(*lines, strict=True)):
            is_text = any(isinstance(row[i], str) for row in self.rows) and not are_numbers[i]
            width = max(map(len, cells))
            padded.append([cell.ljust(width) if is_text else cell.rjust(width) for cell in cells])
        body = ["  ".join(line).rstrip() for line in zip(*padded, strict=True)]
        return escape_controls("\n".join(body + [""] * bool(self.notes) + list(self.notes)))

    def _repr_html_(self) -> str:
        sides = ["right" if each else "left" for each in self._are_numbers()]

        def line(cells: Iterable[str], headings: int) -> str:
            tags = ["th" if i < headings else "td" for i in range(len(sides))]
            parts = zip(tags, sides, map(_escape_html, cells), strict=True)
            joined = "".join(
                f'<{t} style="text-align: {side}">{text}</{t}>' for t, side, text in parts
            )
            return f"<tr>{joined}</tr>"

        body = "\n".join(line(row, self.labels) for row in self._cells()[:_MAX_HTML_ROWS])
        more = len(self.rows) - _MAX_HTML_ROWS
        notes = [*[f"{more:,} more rows are not shown."] * (more > 0), *self.notes]
        head = line(self.columns, len(sides))
        table = f"<table>\n<thead>{head}</thead>\n<tbody>\n{body}\n</tbody>\n</table>"
        listed = "".join(f"<li>{_escape_html(note)}</li>" for note in notes)
        return html_block(table, f'<ul style="font-size: smaller">{listed}</ul>' * bool(notes))

    def _are_numbers(self) -> list[bool]:
        return [
            any(isinstance(row[i], Number) for row in self.rows) for i in range(len(self.columns))
        ]

    def _cells(self) -> list[list[str]]:
        """As text. An outer label stands only on the first of its rows."""
        lines, before = [], list[Any]()
        for row in self.rows:
            cells = list(map(format_cell, row))
            for i in range(min(self.labels - 1, len(before))):
                if row[i] != before[i]:
                    break
                cells[i] = ""
            lines.append(cells)
            before = list(row)
        return lines


def format_cell(cell: Any) -> str:
    """On one line. A float has up to 10 digits, and None is blank."""
    if isinstance(cell, float | complex):
        return f"{cell:.10g}"
    if isinstance(cell, Number):
        return cell
    return "" if cell is None else " ".join(str(cell).split())


def to_plain(cell: Any) -> Any:
    """A `Number` as Python's, and any other cell as it is."""
    if not isinstance(cell, Number):
        return cell
    return int(cell) if cell.lstrip("-").isdigit() else float(cell)


def escape_controls(text: str) -> str:
    """With each control character as Python would write it."""
    return _CONTROL.sub(lambda found: repr(found[0])[1:-1], text)


def html_block(*parts: str) -> str:
    """HTML for a notebook, in which MathJax leaves a user's dollar signs alone."""
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def html_text(text: str) -> str:
    """Lines of text, with their spaces kept."""
    return f'<pre style="white-space: pre-wrap">{_escape_html(text)}</pre>' if text else ""


def _escape_html(text: str) -> str:
    return html.escape(escape_controls(text))


def _latex_cell(text: str) -> str:
    if not isinstance(text, Number):
        return _escape_latex(text)
    if "e" in text or "inf" in text:
        power = re.sub(r"e(.*)", r"\\times10^{\1}", text)
        return "$" + power.replace("inf", r"\infty") + "$"
    return text.replace("-", "$-$")


def _escape_latex(text: str) -> str:
    plain = " ".join(unicodedata.normalize("NFC", text).split())
    plain = re.sub("[ẋẏȳỹ]", lambda found: unicodedata.normalize("NFD", found[0]), plain)
    escaped = _MINUS.sub("$-$", "".join(_LATEX.get(each, each) for each in plain))
    escaped = _ACCENTED.sub(lambda m: rf"$\{_ACCENTS[m[3]]}{{{m[1] or m[2]}}}$", escaped)
    return re.sub(r"(?<!\})\{-\}(?!\{-)", "-", escaped)  # Only a run of hyphens is a dash.


def _escape_markdown(text: str) -> str:
    return _MARKDOWN.sub(lambda found: f"\\{found[0]}", " ".join(text.split()))
