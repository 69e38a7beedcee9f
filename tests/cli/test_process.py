"""The command line as a process of its own."""

import json
import os
import subprocess
import sys

import pytest


def python(*arguments, **options):
    options.setdefault("stdout", subprocess.PIPE)
    return subprocess.run(
        [sys.executable, *arguments], stderr=subprocess.PIPE, text=True, timeout=120, **options
    )


@pytest.mark.slow
def test_solving_to_json_imports_nothing_heavy():
    done = python("-X", "importtime", "-m", "ocfish", "solve", "tac", "--json")
    assert json.loads(done.stdout)["objective"] == pytest.approx(139082443.905, rel=1e-6)
    imported = {line.rpartition("|")[2].strip().partition(".")[0] for line in done.stderr.splitlines()}
    assert "casadi" in imported
    assert not imported & {"matplotlib", "scipy", "rich"}


@pytest.mark.slow
def test_a_console_that_cannot_show_a_unit():
    done = python("-m", "ocfish", "solve", "food-chain", env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert (done.returncode, done.stderr) == (0, "")
    assert r"g/m\xb2" in done.stdout


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="Windows reports a closed pipe differently")
def test_a_reader_that_has_left():
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "wb") as pipe:
        done = python("-m", "ocfish", "list", stdout=pipe)
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.slow
def test_ctrl_c_ends_a_solver_that_carries_on():
    code = """
import signal, time
import ocfish, ocfish.cli

def stubborn(*args, **options):
    try:
        signal.raise_signal(signal.SIGINT)
    except KeyboardInterrupt:
        time.sleep(600)

signal.signal(signal.SIGINT, signal.default_int_handler)
ocfish.solve, ocfish.cli.console._GRACE_SECONDS = stubborn, 0
ocfish.cli.main(["solve", "tac", "--json"])
"""
    done = python("-c", code)
    assert (done.returncode, done.stderr) == (130, "ocfish: Interrupted.\n")
    assert json.loads(done.stdout)["status"] == "interrupted"
