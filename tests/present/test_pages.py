"""The examples in the pages on models and results run as printed."""

import re
from pathlib import Path

import matplotlib
import pytest

import ocfish as oc
from ocfish.model import freeze


@pytest.mark.slow
@pytest.mark.parametrize("page", ["models.md", "results.md"])
def test_examples(page, tmp_path, monkeypatch, capsys):
    text, names = (Path(__file__).parents[2] / "docs" / page).read_text(encoding="utf-8"), {}
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), names)
    for value in names.values():
        if isinstance(value, oc.Problem):
            freeze(value)
    assert "solved by the direct method" in capsys.readouterr().out
