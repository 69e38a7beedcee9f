"""The folder of --out."""

import pytest
from matplotlib.figure import Figure

from ocfish.cli.outcome import Folder


def test_a_figure_is_saved_in_each_format_and_listed(tmp_path):
    folder = Folder(str(tmp_path / "new"))
    folder.figure("a", Figure)
    folder.figure("b", Figure, ["png"])
    assert folder.files == tuple(str(tmp_path / "new" / name) for name in ("a.png", "a.pdf", "b.png"))
    assert (tmp_path / "new" / "a.pdf").read_bytes().startswith(b"%PDF")


def test_without_a_folder_nothing_is_drawn():
    Folder(None).figure("a", lambda: pytest.fail("drawn"))
