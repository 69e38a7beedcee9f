"""The report of a result: one HTML page that needs no script, network or other file."""

from __future__ import annotations

import base64
import html
import io
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import matplotlib.style
from matplotlib.figure import Figure

import ocfish
from ocfish.files import PathLike, as_path, write_text
from ocfish.present.checks import certified, crosscheck_findings, crosscheck_policies, evidence
from ocfish.present.document import MOST_ROWS, STYLE, Document, Section, as_html, escaped, verdict
from ocfish.present.evaluation import evaluation_document
from ocfish.present.evaluation_plot import evaluation_figure
from ocfish.present.feedback import policy_document
from ocfish.present.plots import figure
from ocfish.present.policy_plot import policy_figure
from ocfish.present.statement import statement
from ocfish.present.summary import simulated, solution_findings
from ocfish.results.crosscheck import Crosscheck
from ocfish.results.evaluation import Evaluation
from ocfish.results.policy import Policy
from ocfish.results.records import Description
from ocfish.results.solution import Solution
from ocfish.symbolic.page import STYLE as EQUATIONS
from ocfish.symbolic.recorded import recorded_conditions

_MOST_ROWS = 1000
_CONTENT_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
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
_CONDITIONS = (
    "These are in current value. They are derived from the formulas above, so bounds appear as numbers. "
    "ocfish.pontryagin(problem) gives them from the model itself, also as LaTeX."
)
_NO_CONDITIONS = (
    "They cannot be shown here for this model. ocfish.pontryagin(problem) gives what can be read."
)
_POLICY_CAPTION = (
    "The optimal controls, and the value: the best expected objective from each state on. They are shown "
    "around the usual range, where the states spend nearly all their time. The solved range is wider."
)
_FANS_CAPTION = (
    "For each rule, the median of the replicates and the bands that hold a half and nine tenths of them. No "
    "single replicate follows a band's edge. If there is a constraint, the last panel sets the objective "
    "against the risk of breaking it."
)


def write_solution(solution: Solution, path: PathLike) -> None:
    target, found = as_path(path), solution_findings(solution)
    checks = [] if simulated(solution) else [*evidence(solution), _MEANING]
    warning = "A SIMULATION, NOT OPTIMISED" if simulated(solution) else "NOT A VERIFIED ANSWER"
    parts = _solution_parts([solution], checks)
    write_text(target, _page(solution.problem.name, found, found.sections, parts, warning))


def write_crosscheck(check: Crosscheck, path: PathLike) -> None:
    target, found = as_path(path), crosscheck_findings(check)
    result, *checks = found.sections
    policies = crosscheck_policies(check)
    lead, checks = (policies, [result, *checks]) if check.passed else ([result, *policies], checks)
    notes = [_INDEPENDENCE] if check.textbook is None else [_INDEPENDENCE, _THIRD_WITNESS]
    checks += [_MEANING, Section("What a cross-check adds", notes=notes)]
    parts = _solution_parts(certified(check), checks)
    write_text(target, _page(check.direct.problem.name, found, lead, parts, "CROSS-CHECK FAILED"))


def write_policy(policy: Policy, path: PathLike) -> None:
    target, found = as_path(path), policy_document(policy)
    parts = {"Plots": _policy_plot(policy), "Model": _model(policy.problem, policy.initial)}
    write_text(target, _page(policy.problem.name, found, found.sections, parts))


def write_evaluation(result: Evaluation, path: PathLike) -> None:
    target, found = as_path(path), evaluation_document(result)
    fans = partial(evaluation_figure, result, pyplot=False)
    parts = {"Plots": _figure(fans, "Fan charts and risks", _FANS_CAPTION)}
    for name, policy in result.policies.items():
        about = policy_document(policy)
        words = verdict(about) + as_html(about.sections, MOST_ROWS)
        parts[escaped(f"The policy {name!r}")] = words + _policy_plot(policy)
    parts["Model"] = _model(result.problem, result.initial)
    write_text(target, _page(result.problem.name, found, found.sections, parts))


def _solution_parts(solutions: Sequence[Solution], checks: Sequence[Section]) -> dict[str, str]:
    about, start = solutions[0].problem, solutions[0].at(0)
    return {
        "Plots": _plots(solutions),
        "Model": _model(about, [start[q.name] for q in about.states]),
        **({} if simulated(solutions[0]) else {"Pontryagin's conditions": _conditions(about)}),
        "Evidence": as_html(checks, _MOST_ROWS),
    }


def _conditions(about: Description) -> str:
    page = recorded_conditions(about)
    note = Section("", notes=[_CONDITIONS if page else _NO_CONDITIONS])
    return as_html([note], _MOST_ROWS) + (page.html() if page else "")


def _model(about: Description, initial: Sequence[float]) -> str:
    return as_html([*statement(about, initial), Section("", notes=[_FORMULAS])], _MOST_ROWS)


def _page(
    name: str, found: Document, lead: Sequence[Section], parts: Mapping[str, str], warning: str = ""
) -> str:
    """`parts` are HTML by title. Unless the findings are good, the `warning` stands on each printed page."""
    heading = _WARNING % warning if warning and found.tone != "good" else ""
    body = "".join(f'<h2 class="part">{title}</h2>\n{part}' for title, part in parts.items() if part)
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{_CONTENT_POLICY}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{html.escape(found.headline)}</title>
<style>{STYLE}{EQUATIONS}{_STYLE}{heading}</style>
</head>
<body>
<main class="ocfish">
<h1>{escaped(name)}</h1>
{verdict(found)}{as_html(lead, _MOST_ROWS)}{body}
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
    return _svg(lambda: figure(solutions, pyplot=False, columns=columns))


def _svg(draw: Callable[[], Figure]) -> str:
    """As an image rather than inline SVG, so that nothing in a label can become part of the page."""
    stream = io.BytesIO()
    # The user's style may be dark or need LaTeX. A fixed salt and no date make the file reproducible.
    with matplotlib.style.context(["default", {"svg.hashsalt": "ocfish"}]):
        drawn = draw()
        drawn.savefig(stream, format="svg", metadata=dict.fromkeys(["Date", "Creator", "Format", "Type"]))
    return f"data:image/svg+xml;base64,{base64.b64encode(stream.getvalue()).decode()}"


def _policy_plot(policy: Policy) -> str:
    return _figure(partial(policy_figure, policy, pyplot=False), "The policy and its value", _POLICY_CAPTION)


def _figure(draw: Callable[[], Figure], alternative: str, caption: str) -> str:
    picture = f'<img alt="{alternative}" src="{_svg(draw)}">'
    return f"<figure>{picture}\n<figcaption>{caption}</figcaption></figure>\n"
