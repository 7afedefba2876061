"""Messages count in the store's own rows."""

import logging

import pytest

import sgdlm
from sgdlm.cli import main
from tests.values.panels import run, sales

VALUES = sales(84)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    run(VALUES, path := tmp_path_factory.mktemp("wording") / "s")
    return path


@pytest.mark.parametrize(
    ("command", "expected"),
    [
        ("status {store}", "Last month: "),
        ("evaluate {store} --from 2100-01-01", "no month from 2100-01-01"),
        ("evaluate {store} --against {store} --from {last}", "scored 1 month in common"),
        ("rewind {store} --to {last} --out {out}", "includes that month"),
    ],
)
def test_commands(store, tmp_path, capsys, command, expected):
    words = command.format(store=store, last=VALUES.index[-1].date(), out=tmp_path / "copy").split()
    main(words)
    assert expected in "".join(capsys.readouterr())


def test_a_run_with_nothing_new(store, tmp_path, caplog):
    (events := tmp_path / "e.csv").write_text(f"date,series,event,value\n{VALUES.index[-2]:%F},S0,ignore,\n")
    with caplog.at_level(logging.INFO, "sgdlm"), pytest.warns(sgdlm.SgdlmWarning) as caught:
        sgdlm.run(VALUES[-1:], store, {"events": events})
    assert "its last month is" in caplog.text
    assert "the months of these events" in str(caught[0].message)


def test_dates_that_do_not_fit():
    with pytest.raises(sgdlm.InputError, match="outside the input's months"):
        run(VALUES, tune_until="2100-01-01")
    with pytest.raises(sgdlm.InputError, match="after the months that chose"):
        run(VALUES, tune_until=VALUES.index[-1], forecast_from=VALUES.index[-3])
    with pytest.warns(sgdlm.SgdlmWarning, match="after the last month"):
        empty = run(VALUES, forecast_from="2100-01-01")
    with pytest.raises(sgdlm.InputError, match="no month has a forecast"):
        sgdlm.plots.pit_histogram(empty)
