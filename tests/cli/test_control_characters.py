"""A user's text is shown with its control characters spelt out, and is stored as it is."""

import ast
import json
import sys
import unicodedata
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sgdlm
from sgdlm import cli
from sgdlm.wording import printable
from tests.cases import factor_returns

NAME, SHOWN = "A\x1b[1m\n\x9b\x7f\u202eé", r"A\x1b[1m\n\x9b\x7f\u202eé"
DIRECTIONS = {"LRE", "RLE", "LRO", "RLO", "PDF", "LRI", "RLI", "FSI", "PDI"}


@pytest.fixture
def prices(tmp_path):
    table = 100 * np.exp(factor_returns(days=45).cumsum()).set_axis([NAME, "B", "C", "D"], axis=1)
    table.iloc[-1, 0] /= 2  # so that warnings name it
    table.rename_axis("date").to_parquet(tmp_path / "prices.parquet")
    return table


def test_just_the_controls_are_escaped():
    escaped = {each for each in map(chr, range(2**16)) if printable(each) != each}
    marks = set("\N{LEFT-TO-RIGHT MARK}\N{RIGHT-TO-LEFT MARK}\N{ARABIC LETTER MARK}")
    assert escaped == marks | {
        each
        for each in map(chr, range(2**16))
        if unicodedata.category(each) in ("Cc", "Zl", "Zp") or unicodedata.bidirectional(each) in DIRECTIONS
    }


def test_names_are_shown_escaped_and_kept_whole(command, prices, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    pd.DataFrame({NAME: {NAME: 0.5, "B": 0.5}}).to_csv("weights.csv")
    settings = f"--recouple analytic --draws 200 --parents 1 --train-until {prices.index[35].date()}"
    for line in (
        f"run prices.parquet --store s {settings}",
        "status s",
        "risk s --weights weights.csv",
        "evaluate s --by series",
    ):
        result = command(line)
        assert SHOWN in result.out + result.err, line
        assert (result.out + result.err).replace("\n", "").isprintable(), line
    assert NAME in xr.open_zarr("s")["series"].values
    printed = command("risk s --weights weights.csv --json").out
    assert printed.strip().isprintable()
    assert json.loads(printed)["portfolio"] == [NAME]


def test_an_error_shows_a_file_name_escaped(capsys):
    assert cli.main(["read", f"{NAME}.csv"]) == 2
    assert capsys.readouterr().err.startswith(f"error: {SHOWN}.csv: ")


def test_data_is_escaped_only_for_a_terminal(command, prices, monkeypatch):
    assert command("read prices.parquet").out.startswith(f'date,"{NAME}",B')
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    assert command("read prices.parquet").out.startswith(f"date,{SHOWN},B")


def test_only_the_console_prints():
    printing = {
        path.name
        for path in Path(cli.__file__).parent.glob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Name) and node.id == "print"
    }
    assert printing == {"console.py"}


def test_pythons_errors_and_warnings_are_escaped_too(prices):
    with pytest.raises(sgdlm.InputError) as error:
        sgdlm.read_returns(f"{NAME}.csv")
    with pytest.warns(sgdlm.SgdlmWarning) as caught:
        sgdlm.run(prices, None, {"values": "prices", "recouple": "analytic", "draws": 100, "parents": 1})
    for text in (str(error.value), str(caught[0].message)):
        assert SHOWN in text
        assert text.isprintable()
