"""A formula as LaTeX, which needs only amsmath, and as MathML. A user's name is always text in them."""

# ruff: noqa: RUF001
from __future__ import annotations

import html
import re
import unicodedata
from collections.abc import Mapping, Sequence

import sympy as sp
from sympy import Basic, Expr, Symbol

from ocfish.symbolic.algebra import ONE, size
from ocfish.symbolic.printing import ATOM, BREAK, POWER, PRODUCT, RELATION, SUM, Kind, Label, Text, printable

_GREEK_NAMES = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon phi "
    "chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
)
GREEK = {
    name: unicodedata.lookup(
        f"GREEK {'SMALL' if name.islower() else 'CAPITAL'} LETTER {name.upper().replace('LAMBDA', 'LAMDA')}"
    )
    for name in _GREEK_NAMES.split()
}
_SPELLED = {letter: name for name, letter in GREEK.items()}
_LETTER = re.compile(
    rf"({'|'.join([*GREEK, *_SPELLED])}|[A-Za-z])(?:(\d+)|_([A-Za-z0-9]+(?:_[A-Za-z0-9]+)*))?"
)
_INDEXED = re.compile(r"(.+?)((?:\[\d+\])*)", re.S)
_FENCES = {"abs": "||", "floor": "⌊⌋", "ceil": "⌈⌉"}
_LONGEST_NUMERATOR = 24
"""A longer sum stands after its fraction, where it can be broken over lines."""


class _Mathematics(Text):
    """What LaTeX and MathML share. They differ in the methods from `atom` on."""

    def __init__(self, labels: Mapping[Symbol, Label]) -> None:
        super().__init__(labels)
        self._owners: dict[str, str] = {}
        self._e_is_free = all(label.name != "e" for label in labels.values())

    def symbol(self, label: Label) -> str:
        if label.derivative:
            in_time = self.labels[label.derivative[0]].kind is Kind.MULTIPLIER
            d = self.atom("d") if in_time else self.sign("∂")
            return self.over(*(d + self(symbol) for symbol in label.derivative))
        if label.name.startswith(f"{label.letter}_"):
            text = self.script(self.atom(label.letter), self._name(label.name[len(label.letter) + 1 :]), "")
        else:
            text = self._name(label.letter or label.name)
        text = self.script(text, "", self.sign("*")) if label.starred else text
        return text if label.at is None else text + self.fenced(self(label.at), "()")

    def _name(self, name: str) -> str:
        """E_max and c1 get subscripts, unless another name already looks the same."""
        found = _INDEXED.fullmatch(name)
        assert found
        stem, below = found[1], re.findall(r"\d+", found[2])
        if letter := _LETTER.fullmatch(stem):
            stem, below = letter[1], [*filter(None, (letter[2] or letter[3] or "").split("_")), *below]
        text = self.script(self.atom(stem), self.sign(",").join(map(self.atom, below)), "")
        return text if self._owners.setdefault(text, name) == name else self.word(name)

    def number(self, digits: str) -> tuple[str, int]:
        mantissa, _, exponent = digits.partition("e")
        if not exponent:
            return self.sign("∞") if digits == "inf" else self.atom(digits), ATOM
        scale = self.script(self.atom("10"), "", self(sp.Integer(exponent)))
        return (scale, POWER) if mantissa == "1" else (self.atom(mantissa) + self.sign("×") + scale, PRODUCT)

    def operator(self, sign: str) -> str:
        if sign.isalpha():
            return self.word(f" {sign} ")
        return self.sign({"-": "−", "<=": "≤", ">=": "≥", "!=": "≠", "==": "="}.get(sign, sign))

    def brackets(self, text: str) -> str:
        return self.fenced(text, "()")

    def fraction(self, above: Sequence[Expr], below: Sequence[Expr]) -> str:
        longest = _LONGEST_NUMERATOR if len(above) == 1 else 4
        after = [part for part in above if part.is_Add and size(part) > longest]
        above = [part for part in above if part not in after] or [ONE]
        text = self.over(self.factors(above, SUM), self.factors(below, SUM))
        return self.times([text, *(self.within(part, PRODUCT) for part in after)])

    def raised(self, base: Expr, exponent: Expr) -> str:
        text = self.within(base, ATOM)
        return self.script(self.brackets(text) if base.is_Function else text, "", self(exponent))

    def function(self, name: str, arguments: Sequence[Basic]) -> tuple[str, int]:
        texts = [self.within(argument) for argument in arguments]
        if name == "exp" and self._e_is_free and size(arguments[0]) < 7 and "frac" not in texts[0]:
            return self.script(self.atom("e"), "", texts[0]), POWER
        if name == "sqrt":
            return self.root(texts[0]), POWER
        if name in _FENCES:
            return self.fenced(texts[0], _FENCES[name]), ATOM
        if name == "integral":
            sign = self.script(self.sign("∫"), *texts[1:])
            return self.times([sign + texts[0], self.atom("d") + self.atom("t")]), PRODUCT
        if name == "sum":
            start = self.atom("t") + self.sign("=") + texts[1]
            return self.script(self.sign("∑"), start, texts[2]) + texts[0], PRODUCT
        if name == "limit":
            towards = self.atom("t") + self.sign("→") + self.sign("∞")
            return self.times([self.script(self.named("lim"), towards, ""), texts[0]]), PRODUCT
        return self.named(name) + self.brackets((self.sign(",") + BREAK).join(texts)), ATOM

    def cases(self, branches: Sequence[tuple[Expr, Basic]]) -> tuple[str, int]:
        value, condition = branches[0]
        if branches[1:] == [(0, sp.true)] and not isinstance(value, sp.Min | sp.Max):
            step = self.script(self.sign("𝟏"), self(condition), "")
            return (
                (step, ATOM) if value is ONE else (self.times([step, self.within(value, PRODUCT)]), PRODUCT)
            )
        rows = [
            (self(value), self.word("otherwise") if when is sp.true else self.word("if ") + self(when))
            for value, when in branches
        ]
        return self.table(rows), RELATION

    def atom(self, name: str) -> str:
        """A number, a letter or a word."""
        raise NotImplementedError

    def word(self, text: str) -> str:
        raise NotImplementedError

    def named(self, function: str) -> str:
        raise NotImplementedError

    def sign(self, character: str) -> str:
        raise NotImplementedError

    def script(self, base: str, below: str, above: str) -> str:
        raise NotImplementedError

    def over(self, top: str, bottom: str) -> str:
        raise NotImplementedError

    def root(self, text: str) -> str:
        raise NotImplementedError

    def fenced(self, text: str, pair: str) -> str:
        raise NotImplementedError

    def table(self, rows: Sequence[tuple[str, str]]) -> str:
        raise NotImplementedError


_COMMAND_NAMES = "partial infty times le ge ne int sum to lfloor rfloor lceil rceil"
_COMMANDS = dict(zip("∂∞×≤≥≠∫∑→⌊⌋⌈⌉", _COMMAND_NAMES.split(), strict=True))
_SIGNS = {"−": "-", "𝟏": r"\mathbf{1}", **{sign: f"\\{name} " for sign, name in _COMMANDS.items()}}
_ESCAPES = {
    **{c: f"\\{c}" for c in "#$%&_{}"},
    **{c: f"\\ensuremath{{{c}}}" for c in "<>|"},
    **{letter: f"\\ensuremath{{\\{name}}}" for letter, name in _SPELLED.items()},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    '"': "''",
    "`": "'",
}
_UNBROKEN = 32
"""Brackets that are up to this wide stay on one line, and so can grow with their contents."""


def latex_text(text: str) -> str:
    """A character that pdfLaTeX's standard fonts lack is given by its code point."""

    def escaped(c: str) -> str:
        letter, *accents = list(unicodedata.normalize("NFD", c))
        common = letter.isascii() and set(accents) <= set("\u0300\u0301\u0302\u0303\u0308\u030a\u0327")
        known = c.isascii() or c in "æÆøØßœ£€°²³µ" or (common and ord(c) < 256)
        return _ESCAPES.get(c, c if known else f"[U+{ord(c):04X}]")

    return "".join(map(escaped, printable(text)))


def width(latex: str) -> int:
    """About how many letters wide it is set."""
    latex = re.sub(r"\\(left|right|big+[lr]|text|mathrm|operatorname|frac|,)", "", latex)
    return len(re.sub(r"[{}^_ \0]", "", re.sub(r"\\[a-zA-Z]+", "x", latex))) + len(re.findall("[-+=]", latex))


class Latex(_Mathematics):
    def atom(self, name: str) -> str:
        if _SPELLED.get(name, name) in GREEK:
            return f"\\{_SPELLED.get(name, name)} "
        return name if re.fullmatch(r"[A-Za-z]|[0-9.]+", name) else self.word(name)

    def word(self, text: str) -> str:
        return f"\\text{{{latex_text(text)}}}"

    def named(self, function: str) -> str:
        known = "exp log sin cos tan sinh cosh tanh min max lim"
        return f"\\{function}" if function in known.split() else f"\\operatorname{{{function}}}"

    def sign(self, character: str) -> str:
        text = _SIGNS.get(character, character)
        return f" {text.strip()} " if character in "+−=<>≤≥≠" else text

    def minus(self, text: str) -> str:
        return f"-{text}"

    def times(self, texts: Sequence[str]) -> str:
        joints = (r" \cdot " if text[0].isdigit() else r"\," for text in texts[1:])
        return texts[0] + "".join(joint + text for joint, text in zip(joints, texts[1:], strict=True))

    def script(self, base: str, below: str, above: str) -> str:
        text = base.rstrip() if below or above else base
        text = f"{{{text}}}" if (below and "_" in text) or (above and "^" in text) else text
        scripts = "".join(f"{mark}{{{part.strip()}}}" for mark, part in (("_", below), ("^", above)) if part)
        return text + scripts.replace(BREAK, "")

    def over(self, top: str, bottom: str) -> str:
        return f"\\frac{{{top.strip()}}}{{{bottom.strip()}}}".replace(BREAK, "")

    def root(self, text: str) -> str:
        return f"\\sqrt{{{text}}}".replace(BREAK, "")

    def fenced(self, text: str, pair: str) -> str:
        left, right = (_SIGNS.get(side, side) for side in pair)
        tall = r"\frac" in text or r"\begin" in text
        if width(text) > _UNBROKEN:
            big = "bigg" if tall else "big"
            return f"\\{big}l{left}{text}\\{big}r{right}"
        text = text.replace(BREAK, "").strip()
        return f"\\left{left}{text}\\right{right}" if tall or pair != "()" else f"({text})"

    def table(self, rows: Sequence[tuple[str, str]]) -> str:
        return r"\begin{cases} " + r" \\ ".join(" & ".join(row) for row in rows) + r" \end{cases}"


def html_text(text: str) -> str:
    """A dollar sign gets an element of its own, where a notebook cannot pair it into mathematics."""
    return html.escape(printable(text)).replace("$", "<span>$</span>")


class MathML(_Mathematics):
    """The contents of a `math` element. Only its outermost sum keeps its breaks."""

    def atom(self, name: str) -> str:
        tag = "mn" if re.fullmatch(r"[0-9.]+", name) else "mi"
        return f"<{tag}>{html_text(GREEK.get(name, name))}</{tag}>"

    def word(self, text: str) -> str:
        return f"<mtext>{html_text(text).replace(' ', '&#160;')}</mtext>"

    def named(self, function: str) -> str:
        return f"<mi>{function}</mi>"

    def sign(self, character: str) -> str:
        if character in "∂∞𝟏":
            return f"<mi>{character}</mi>"
        infix = ' form="infix"' if character in "+−" else ""
        return f"<mo{infix}>{html.escape(character)}</mo>"

    def minus(self, text: str) -> str:
        return f'<mo form="prefix">−</mo>{text}'

    def times(self, texts: Sequence[str]) -> str:
        joints = (
            "<mo>·</mo>" if "<mn>" in text[:16] and "frac" not in text[:16] else _THIN for text in texts[1:]
        )
        return texts[0] + "".join(joint + text for joint, text in zip(joints, texts[1:], strict=True))

    def script(self, base: str, below: str, above: str) -> str:
        tag = "m" + "sub" * bool(below) + "sup" * bool(above)
        return _element(tag, base, *filter(None, (below, above))) if below or above else base

    def over(self, top: str, bottom: str) -> str:
        return _element("mfrac", top, bottom)

    def root(self, text: str) -> str:
        return _element("msqrt", text)

    def fenced(self, text: str, pair: str) -> str:
        fixed = "" if "<mfrac>" in text or "<mtable" in text else ' stretchy="false"'
        return _row(f"<mo{fixed}>{pair[0]}</mo>{text}<mo{fixed}>{pair[1]}</mo>")

    def table(self, rows: Sequence[tuple[str, str]]) -> str:
        cells = ("".join(f'<mtd style="text-align: left">{cell}</mtd>' for cell in row) for row in rows)
        return _row(f"<mo>{{</mo><mtable>{''.join(f'<mtr>{row}</mtr>' for row in cells)}</mtable>")


_THIN = '<mspace width="0.17em"></mspace>'


def _row(text: str) -> str:
    return f"<mrow>{text.replace(BREAK, '')}</mrow>"


def _element(tag: str, *children: str) -> str:
    return f"<{tag}>{''.join(map(_row, children))}</{tag}>"
