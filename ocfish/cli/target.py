"""Find the problem that a command is about."""

from __future__ import annotations

import inspect
import os
import sys
import traceback
from argparse import Namespace
from pathlib import Path
from types import ModuleType
from typing import Any

import casadi as ca

from ocfish.errors import ModelError, OcfishError, UnknownName
from ocfish.files import as_path, marked_encoding, read_bytes
from ocfish.model import Problem
from ocfish.problems import get

_MODULE = "__ocfish_model__"
_MAX_BYTES = 50_000_000
_TRUTH = (
    "A symbol has no value yet, so `if`, `max` and `min` cannot compare it. "
    "Use casadi.if_else, casadi.fmax and casadi.fmin."
)


def problem_of(args: Namespace) -> Problem:
    """The target, with the values of --set. A catalogue name comes before a file of the same name."""
    return target_of(args)[0]


def target_of(args: Namespace) -> tuple[Problem, dict[str, Any]]:
    """`problem_of`, and all that the target defines if it is a file."""
    target, defined = args.target, {}
    try:
        problem = get(target)
    except UnknownName as error:
        if not (target.endswith(".py") or os.path.dirname(target) or os.path.isfile(target)):
            if os.path.isfile(f"{target}.py"):
                raise ModelError(f"{target!r} is not in the catalogue. Did you mean {target}.py?") from None
            raise ModelError(f"{error} Or give a Python file that defines `problem`.") from None
        defined = _from_file(as_path(target))
        problem = defined["problem"]
    return problem.with_values(**dict(args.set)), defined


def _from_file(path: Path) -> dict[str, Any]:
    data = read_bytes(path, _MAX_BYTES)
    module = ModuleType(_MODULE)
    module.__file__ = os.path.abspath(path)
    folder, argv = os.path.dirname(module.__file__), sys.argv
    # As when Python runs the file: it can import its neighbours, and does not see our arguments.
    sys.modules[_MODULE], sys.argv = module, [str(path)]
    sys.path.insert(0, folder)
    try:
        encoding = marked_encoding(data)
        source = data.decode(encoding) if encoding else data
        exec(compile(source, module.__file__, "exec", dont_inherit=True), vars(module))
    except (Exception, SystemExit) as error:
        raise ModelError(_located(error, path, module.__file__)) from None
    finally:
        sys.argv = argv
        if folder in sys.path:
            sys.path.remove(folder)

    if "problem" not in vars(module):
        others = [name for name, value in vars(module).items() if isinstance(value, Problem)]
        remedy = f"Add: problem = {others[0]}" if others else "Add, unindented: problem = ocfish.Problem(...)"
        raise ModelError(f"{path} does not define `problem`. {remedy}")
    if not isinstance(module.problem, Problem):
        kind = type(module.problem).__name__
        raise ModelError(f"In {path}, `problem` must be an ocfish.Problem, not of type {kind}.")
    return vars(module)


def _located(error: BaseException, path: Path, filename: str) -> str:
    """The error, after the innermost line of the user's file that led to it."""
    frames = traceback.extract_tb(error.__traceback__)
    lines = [frame.lineno for frame in frames if frame.filename == filename]
    reason = f"{type(error).__name__}: {error}"
    if isinstance(error, OcfishError):
        reason = str(error)
    elif isinstance(error, SystemExit):
        reason = 'The file exits. Put that under `if __name__ == "__main__":`.'
    elif isinstance(error, SyntaxError) and not lines:
        lines, reason = [error.lineno], f"{type(error).__name__}: {error.msg}"
    elif frames[-1].name == "__bool__" and frames[-1].filename == inspect.getfile(ca.SX):
        reason = _TRUTH
    return f"{path}, line {lines[-1]}: {reason}" if lines and lines[-1] else f"{path}: {reason}"
