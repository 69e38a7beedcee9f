"""One HTML page that needs no script, network or other file."""

from __future__ import annotations

import base64
import html
import io
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

import ocfish
from ocfish.files import PathLike, as_path, write_text
from ocfish.present import markup
from ocfish.present.document import Document, Section
from ocfish.present.findings import (
    certified,
    crosscheck_findings,
    crosscheck_policies,
    evidence,
    solution_findings,
)
from ocfish.present.statement import statement
from ocfish.present.summary import simulated
from ocfish.results.crosscheck import Crosscheck
from ocfish.results.records import Description
from ocfish.results.solution import Solution

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_ROWS = 1000
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
:root { color-scheme: light dark }
body { font: 16px system-ui, sans-serif; margin: 0; padding: 1.5rem 1rem }
main { margin: auto }
h1 { font-size: 1.7em; line-height: 1.2; margin: 0 0 .6em }
.part { font-size: 1.35em; margin: 1.6em 0 .4em; padding-bottom: .15em; border-bottom: 2px solid #8886 }
figure { margin: 0 }
img { display: block; width: 100%; background: #fff }
figcaption, footer { font-size: .88em; opacity: .8; margin-top: .6em }
footer { margin-top: 2.5em }
@media screen and (max-width: 600px) {
  body { font-size: 14px; padding: 1rem .6rem }
  .ocfish .scroll table :is(th, td) { padding: .25em .3em }
}
@media print {
  :root { color-scheme: light; print-color-adjust: exact }
  body { font-size: 10pt; padding: 0 }
  h2 { break-after: avoid }
  tr, figure, .verdict { break-inside: avoid }
  img { max-height: 21cm; object-fit: contain }
  .ocfish .scroll { overflow: visible }
}
"""
# A printed page may be read apart from the first, so each one carries the warning.
_WARNING = '@page { @top-center { content: "%s"; font: bold 10pt sans-serif; color: #b3260a } }'
_MEANING = Section(
    "What a certificate proves",
    notes=(
        "A certificate that passes shows, at sample points, that the solution obeys the model and its "
        "constraints, earns the objective that it claims, and meets Pontryagin's necessary conditions. "
        "Each error is relative to the usual size of its terms.",
        "Those conditions hold at saddle points and lesser optima too, so the optimality says how far the "
        'evidence goes. "Stationary": no further. "Local": a second-order check passed as well, but a quite '
        'different policy may be better. "Global": none is, by a proof of concavity or by a search over the '
        "whole range of the state. That search is numerical evidence, not a proof. Rival optima are the "
        "objectives of the other local optima that were met.",
        "An event shorter than 1/65,536 of the horizon can escape the checks, and the error of the objective "
        "is an estimate, not a bound. Nothing here says that the model or its parameters describe the "
        "fishery.",
        "This page shows the checks as they were recorded. ocfish.verify(problem, solution) repeats them.",
    ),
)
_INDEPENDENCE = (
    "The direct method optimises a transcription of the model with IPOPT. The sweep solves Pontryagin's "
    "conditions by Newton's method. They share the model, the certificate, the format of results and the raw "
    "starts of the search, but no grid, integrator or optimiser. Their agreement makes a numerical fault "
    "unlikely. It does not show that the optimum is global: both can find the same lesser one."
)
_THIRD_WITNESS = (
    "The textbook sweep integrates the states forward and the adjoint equation backward, and updates the "
    "control from the switching function. It shares the same things, and its first guess with the sweep. Its "
    "costates come from the adjoint equation itself, where those of the other two are multipliers of "
    "collocation equations. Each of its differences is the larger of those from the other two."
)
_FORMULAS = (
    "Numbers written into a formula are shown to six digits. The data of time series, and values before "
    "time 0, are not part of a saved result."
)


def write_solution(solution: Solution, path: PathLike) -> None:
    target, found = as_path(path), solution_findings(solution)
    checks = [] if simulated(solution) else [*evidence(solution), _MEANING]
    warning = "A SIMULATION, NOT OPTIMISED" if simulated(solution) else "NOT A VERIFIED ANSWER"
    write_text(target, _page(found, found.sections, [solution], checks, warning))


def write_crosscheck(check: Crosscheck, path: PathLike) -> None:
    target, found = as_path(path), crosscheck_findings(check)
    result, *checks = found.sections
    policies = crosscheck_policies(check)
    lead, checks = (policies, [result, *checks]) if check.passed else ([result, *policies], checks)
    adds = Section(
        "What a cross-check adds", notes=[_INDEPENDENCE, *[_THIRD_WITNESS] * (check.textbook is not None)]
    )
    write_text(target, _page(found, lead, certified(check), [*checks, _MEANING, adds], "CROSS-CHECK FAILED"))


def _page(
    found: Document,
    lead: Sequence[Section],
    solutions: Sequence[Solution],
    checks: Sequence[Section],
    warning: str,
) -> str:
    about = solutions[0].problem
    parts = {
        "Plots": _plots(solutions),
        "Model": model_part(about, solutions[0].at(0)),
        "Evidence": markup.sections(checks, _MOST_ROWS),
    }
    return page(about.name, found, lead, parts, "" if found.tone == "good" else warning)


def model_part(about: Description, initial: Mapping[str, float]) -> str:
    return markup.sections([*statement(about, initial), Section("", notes=[_FORMULAS])], _MOST_ROWS)


def page(name: str, found: Document, lead: Sequence[Section], parts: Mapping[str, str], warning: str) -> str:
    """`parts` are HTML by title. A `warning` stands on each printed page."""
    body = "".join(f'<h2 class="part">{title}</h2>\n{part}' for title, part in parts.items() if part)
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{html.escape(found.headline)}</title>
<style>{markup.STYLE}{_STYLE}{warning and _WARNING % warning}</style>
</head>
<body>
<main class="ocfish">
<h1>{markup.escaped(name)}</h1>
{markup.verdict(found)}{markup.sections(lead, _MOST_ROWS)}{body}
<footer>Written by ocfish {ocfish.__version__}.</footer>
</main>
</body>
</html>
"""


def _plots(solutions: Sequence[Solution]) -> str:
    caption = "States, controls and outputs over time."
    if any(s.duals is not None for s in solutions):
        caption += (
            " A costate is what one more unit of a state would add to the objective from then on. The"
            " switching function of a control, ∂H/∂(control), is the effect of a little more of it."
            " Both are in current value."
        )
    return (
        f'<figure><picture><source media="screen and (max-width: 600px)" srcset="{_image(solutions, 1)}">\n'
        f'<img alt="Plots of the states, controls and outputs" src="{_image(solutions, 2)}"></picture>\n'
        f"<figcaption>{caption}</figcaption></figure>\n"
    )


def _image(solutions: Sequence[Solution], columns: int) -> str:
    from ocfish.present.plots import figure

    return image(lambda: figure(solutions, pyplot=False, columns=columns))


def image(draw: Callable[[], Figure]) -> str:
    """As an image rather than inline SVG, so that nothing in a label can become part of the page."""
    import matplotlib.style

    stream = io.BytesIO()
    # The user's style may be dark or need LaTeX. A fixed salt and no date make the file reproducible.
    with matplotlib.style.context(["default", {"svg.hashsalt": "ocfish"}]):
        drawn = draw()
        drawn.savefig(stream, format="svg", metadata=dict.fromkeys(["Date", "Creator", "Format", "Type"]))
    return f"data:image/svg+xml;base64,{base64.b64encode(stream.getvalue()).decode()}"
