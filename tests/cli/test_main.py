import logging
import sys
import warnings
from importlib.metadata import version
from pathlib import Path

import pytest

from sgdlm import SgdlmWarning
from sgdlm.cli.console import day_progress, messages_on_stderr


def test_version(command):
    result = command("--version")
    assert (result.status, result.out) == (0, f"sgdlm {version('sgdlm')}\n")


@pytest.mark.parametrize(
    ("line", "complaint"),
    [
        ("", "Missing command"),
        ("run prices.csv", "--store"),
        ("run prices.csv --store s --horizn 2", "--horizon"),
        ("run prices.csv --store s --draws many", "--draws"),
        ("run prices.csv --store s --recouple exact", "analytic"),
        ("run prices.csv --store s --horizon 0", "horizon"),
        ("run prices.csv --store s --config [bold]:smile:.toml", "[bold]:smile:.toml"),
        ("status s --json=yes", "--json"),
        ("evaluate nowhere.zarr", "nowhere.zarr"),
    ],
)
def test_a_bad_command_line_gets_one_line_and_status_2(command, line, complaint):
    result = command(line)
    assert (result.status, result.out, result.err.count("\n")) == (2, "", 1)
    assert complaint in result.err
    assert not list(Path().iterdir())


@pytest.mark.parametrize(
    ("line", "switch"), [("", "--version"), ("status", "--json"), ("run", "--allow-gap")]
)
def test_help_shows_no_value_after_a_switch(command, line, switch):
    shown = command(f"{line} --help").out
    assert switch in shown and "bool" not in shown


def test_logs_warnings_and_progress_are_plain_lines(capsys):
    with messages_on_stderr(), day_progress() as progress:
        logging.getLogger("sgdlm").info("reading [/red]")
        warnings.warn("look at [b]", SgdlmWarning, stacklevel=1)
        progress(3, 3)
    assert capsys.readouterr() == ("", "reading [/red]\nwarning: look at [b]\n3 of 3 rows done\n")


def test_a_terminal_gets_a_bar(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    with day_progress() as progress:
        progress(2, 3)
    assert "2/3" in capsys.readouterr().err
