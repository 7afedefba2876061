"""Names come out as they were written, and stay so from night to night."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sgdlm
from sgdlm import InputError, read_returns
from sgdlm.cli import main
from sgdlm.inputs.quotes import load_quotes
from sgdlm.inputs.reading.options import ReadOptions

PRICES = pd.DataFrame(
    100 * np.exp(np.random.default_rng(0).normal(0, 0.01, (60, 2)).cumsum(axis=0)),
    pd.bdate_range("2024-01-01", periods=60),
).round(2)
MOVES = np.log(PRICES).diff()[1:]
SETTINGS = {"parents": 1, "draws": 100, "recouple": "analytic", "device": "cpu"}


@pytest.fixture
def file(tmp_path):
    def write(names, encoding, table=PRICES):
        table.set_axis(names.split(","), axis=1).to_csv(tmp_path / "prices.csv", encoding=encoding)
        return tmp_path / "prices.csv"

    return write


def names_of(returns):
    return ",".join(returns.series.values)


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("gbk", "长江电子,东海水产"),
        ("cp949", "한강전자,푸른화학"),
        ("cp932", "山川電機,さくら"),
        ("euc_jp", "山川電機,さくら"),
        ("cp950", "長江‧電子,東海水產"),
        ("cp950", "台積電,鴻海"),
        ("cp1252", "Ärzte,Société"),
        ("cp1250", "Żywiec,Orlen"),
        ("cp1251", "СБЕРБАНК,ГАЗПРОМ"),
        ("utf-8", "OTTO Müller,B"),
        ("utf-8-sig", "Ärzte,B"),
        ("utf-16", "Έλατο,Δρυς"),
        ("utf-16-be", "A,B"),
        ("utf-32", "Ärzte,B"),
    ],
)
def test_common_encodings_are_guessed(file, encoding, names):
    returns = read_returns(file(names, encoding))
    assert names_of(returns) == names
    assert_allclose(returns, MOVES)


def test_pound_signs_are_not_taken_for_letters(file):
    assert_allclose(read_returns(file("Nestlé,B", "cp1252", "£" + PRICES.astype(str))), MOVES)


def test_read_tells_the_code_page_and_takes_another(file, capsys):
    path = str(file("Föhre,Ärzte", "cp1252"))
    assert main(["read", path]) == 0
    assert "encoding: cp1252" in capsys.readouterr().err
    assert main(["read", str(file("Föhre,Ärzte", "cp850")), "--encoding", "cp850"]) == 0
    assert capsys.readouterr().out.startswith("date,Föhre,Ärzte")


@pytest.mark.parametrize(
    ("encoding", "complaint"), [("utf-8", r"prices\.csv: cannot read.*encoding"), ("x", "no encoding")]
)
def test_a_wrong_encoding_is_refused(file, encoding, complaint):
    with pytest.raises(InputError, match=complaint):
        read_returns(file("Ärzte,B", "cp1252"), encoding=encoding)


@pytest.mark.parametrize(("name", "encoding"), [("Kęty", "cp1250"), ("Kêty", "cp1252"), ("Kęty", "utf-8")])
def test_a_stores_names_overrule_the_guess(file, name, encoding):
    store = ReadOptions(series=frozenset([name, "B"]))
    assert names_of(load_quotes(file(f"{name},B", encoding), store).observed) == f"{name},B"


def test_damaged_utf8_does_not_rename_a_stores_series(file):
    path = file("Сбербанк,B", "utf-8")
    path.write_bytes(path.read_bytes().replace(b"B", b"\xff"))
    with pytest.raises(InputError, match="UTF-8"):
        load_quotes(path, ReadOptions(series=frozenset(["Сбербанк"])))


def test_a_stated_encoding_holds_for_later_nights_and_events_until_files_are_unicode(file, tmp_path):
    names, store, events = "Föhre,Ärzte", tmp_path / "store", tmp_path / "events.csv"
    events.write_text(f"date,series,event\n{PRICES.index[52].date()},Föhre,ignore\n", "cp850")
    sgdlm.run(file(names, "cp850", PRICES[:50]), store, SETTINGS | {"encoding": "cp850"})
    sgdlm.run(file(names, "cp850", PRICES[:55]), store, {"events": events})
    observed = sgdlm.run(file(names, "utf-8"), store).observed
    assert names_of(observed) == names
    assert observed.isnull().sum("time").values.tolist() == [1, 0]
