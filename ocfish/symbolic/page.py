"""Sentences and equations under headings, as plain text, LaTeX or HTML."""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from sympy import Basic, Piecewise, Symbol, true

from ocfish.symbolic.printing import BREAK, SUM, Label, Text, printable
from ocfish.symbolic.typeset import Latex, MathML, html_text, latex_text, width

_TEXT_WIDTH = 100
_LATEX_WIDTH = 62
"""In letters: what fits the line of a standard article."""
STYLE = """
.ocfish .equation { margin: .6em 0; padding: .2em 0 .2em 3em; text-indent: -1.5em; line-height: 2.2;
  overflow-x: auto; overflow-y: hidden }
.ocfish math { font-size: 1.1em; text-indent: 0 }
"""


class Equation(NamedTuple):
    left: Basic
    right: Basic
    relation: str = "="


class Sentences(tuple[str | Basic, ...]):
    """Plain text with formulas in it."""


def say(*parts: str | Basic) -> Sentences:
    return Sentences(parts)


class Section(NamedTuple):
    title: str
    items: Sequence[Equation | Sentences]


@dataclass(frozen=True)
class Page:
    title: str
    sections: Sequence[Section]
    labels: Mapping[Symbol, Label]
    legend: Sentences
    """What the letters mean. Plain text has its title, and names in place of letters."""

    @property
    def _typeset(self) -> list[Section]:
        first, *rest = self.sections
        return [Section(first.title, [self.legend, *first.items]), *rest]

    def text(self) -> str:
        printer, lines = Text(self.labels), [printable(self.title)]
        for section in self.sections:
            lines += ["", printable(section.title)]
            for item in section.items:
                if isinstance(item, Equation) and isinstance(item.right, Piecewise):
                    for value, condition in (pair.args for pair in item.right.args):
                        when = "otherwise" if condition is true else f"if {printer.within(condition)}"
                        lines += folded(
                            f"{_sides(printer, item._replace(right=value))}{BREAK}  {when}", "    "
                        )
                elif isinstance(item, Equation):
                    lines += folded(_sides(printer, item), "    ")
                else:
                    text = _joined(item, printable, lambda formula: printer(formula).replace(" ", BREAK))
                    lines += [line.replace(BREAK, " ") for line in wrapped(text, "  ")]
        return "\n".join(lines)

    def latex(self) -> str:
        printer, lines = Latex(self.labels), list[str]()
        for section in self._typeset:
            lines += ["", f"\\subsection*{{{latex_text(section.title)}}}"]
            for item in section.items:
                if not isinstance(item, Equation):
                    lines.append(_joined(item, latex_text, lambda formula: f"${printer(formula).strip()}$"))
                elif len(parts := _filled(_sides(printer, item), width, _LATEX_WIDTH)) == 1:
                    lines.append(f"\\[ {parts[0]} \\]")
                else:
                    lines += [r"\begin{align*}", "& " + " \\\\\n& \\qquad {} ".join(parts), r"\end{align*}"]
        return "\n".join(lines[1:]) + "\n"

    def html(self, heading: str = "h2") -> str:
        """Each term is a `math` element of its own, since browsers do not break one over lines."""
        printer, lines = MathML(self.labels), list[str]()
        for section in self._typeset:
            lines.append(f"<section><{heading}>{html_text(section.title)}</{heading}>")
            for item in section.items:
                if isinstance(item, Equation):
                    terms = (
                        f'<math displaystyle="true">{t}</math>' for t in _sides(printer, item).split(BREAK)
                    )
                    lines.append(f'<div class="equation">{"<wbr>".join(terms)}</div>')
                else:
                    lines.append(f"<p>{_joined(item, html_text, lambda f: f'<math>{printer(f)}</math>')}</p>")
            lines.append("</section>")
        return "\n".join(lines) + "\n"

    def notebook(self) -> str:
        body = f"<style>{STYLE}</style>\n<p><strong>{html_text(self.title)}</strong></p>\n{self.html('h4')}"
        return f'<div class="ocfish tex2jax_ignore mathjax_ignore">{body}</div>'


def _sides(printer: Text, equation: Equation) -> str:
    return (
        printer.within(equation.left, SUM)
        + printer.operator(equation.relation)
        + printer.within(equation.right)
    )


def _joined(parts: Sentences, text: Callable[[str], str], formula: Callable[[Basic], str]) -> str:
    return "".join(text(part) if isinstance(part, str) else formula(part) for part in parts)


def _filled(formula: str, measure: Callable[[str], int], most: int) -> list[str]:
    """Lines that are broken only where the formula allows it, and within as few brackets as may be."""
    pieces, lines = formula.split(BREAK), list[str]()
    depths = [0]
    for piece in pieces:
        depths.append(depths[-1] + piece.count("(") - piece.count(")"))
    start = 0
    while start < len(pieces):
        end, filled = start + 1, measure(pieces[start])
        ends = {end: filled}
        while end < len(pieces) and (filled := filled + measure(pieces[end])) <= most:
            end += 1
            ends[end] = filled
        if end < len(pieces):
            end = min((e for e in ends if ends[e] >= ends[end] / 3), key=lambda e: (depths[e], -e))
        lines.append("".join(pieces[start:end]).strip())
        start = end
    return lines


def folded(formula: str, indent: str) -> list[str]:
    first, *rest = _filled(formula, len, _TEXT_WIDTH - len(indent) - 4)
    return [indent + first, *(f"{indent}    {line}" for line in rest)]


def wrapped(text: str, indent: str) -> list[str]:
    return textwrap.wrap(
        text,
        _TEXT_WIDTH,
        initial_indent=indent,
        subsequent_indent=indent,
        break_long_words=False,
        break_on_hyphens=False,
    )
