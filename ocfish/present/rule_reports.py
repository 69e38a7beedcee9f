"""The HTML pages of a feedback policy and of an evaluation of rules."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from matplotlib.figure import Figure

from ocfish.files import PathLike, as_path, write_text
from ocfish.present import markup
from ocfish.present.document import MOST_ROWS
from ocfish.present.evaluation import evaluation_document
from ocfish.present.evaluation_plot import evaluation_figure
from ocfish.present.feedback import policy_document
from ocfish.present.policy_plot import policy_figure
from ocfish.present.report import image, model_part, page
from ocfish.results.evaluation import Evaluation
from ocfish.results.policy import Policy

_POLICY = (
    "The optimal controls, and the value: the best expected objective from each state on. They are shown "
    "around the usual range, where the states spend nearly all their time. The solved range is wider."
)
_FANS = (
    "For each rule, the median of the replicates and the bands that hold a half and nine tenths of them. No "
    "single replicate follows a band's edge. If there is a constraint, the last panel sets the objective "
    "against the risk of breaking it."
)


def write_policy(policy: Policy, path: PathLike) -> None:
    target, found = as_path(path), policy_document(policy)
    parts = {"Plots": _policy_plot(policy), "Model": _model(policy)}
    warning = "NOT A VERIFIED ANSWER" * (found.tone == "bad")
    write_text(target, page(policy.problem.name, found, found.sections, parts, warning))


def write_evaluation(result: Evaluation, path: PathLike) -> None:
    target, found = as_path(path), evaluation_document(result)
    plots = _figure(partial(evaluation_figure, result, pyplot=False), "Fan charts and risks", _FANS)
    parts = {"Plots": plots}
    for name, policy in result.policies.items():
        about = policy_document(policy)
        words = markup.verdict(about) + markup.sections(about.sections, MOST_ROWS)
        parts[markup.escaped(f"The policy {name!r}")] = words + _policy_plot(policy)
    write_text(
        target, page(result.problem.name, found, found.sections, parts | {"Model": _model(result)}, "")
    )


def _model(result: Policy | Evaluation) -> str:
    names = (q.name for q in result.problem.states)
    return model_part(result.problem, dict(zip(names, result.initial, strict=True)))


def _policy_plot(policy: Policy) -> str:
    return _figure(partial(policy_figure, policy, pyplot=False), "The policy and its value", _POLICY)


def _figure(draw: Callable[[], Figure], alternative: str, caption: str) -> str:
    picture = f'<img alt="{alternative}" src="{image(draw)}">'
    return f"<figure>{picture}\n<figcaption>{caption}</figcaption></figure>\n"
