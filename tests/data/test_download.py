"""The real yfinance, with canned replies in place of its network layer."""

import json
import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sgdlm import read_returns

DATA = Path(__file__).parents[2] / "data"
OPENS = [1704205800, 1704292200, 1704378600]  # 2 to 4 January 2024 in New York
ADJUSTED = {"AAA": [5.0, 10.0, 30.0], "NA": [8.0, 4.0, 2.0]}

pytestmark = pytest.mark.filterwarnings("ignore:::yfinance")


def chart(ticker):
    if ticker not in ADJUSTED:
        return {"result": None, "error": {"code": "Not Found", "description": "No data found"}}
    session = {"timezone": "EST", "start": OPENS[-1], "end": OPENS[-1] + 23400, "gmtoffset": -18000}
    meta = {
        "currency": "USD",
        "instrumentType": "EQUITY",
        "exchangeTimezoneName": "America/New_York",
        "priceHint": 2,
        "validRanges": ["1d", "max"],
        "currentTradingPeriod": dict.fromkeys(["pre", "regular", "post"], session),
    }
    quote = {field: [40, 41, 42] for field in ["open", "high", "low", "close", "volume"]}
    indicators = {"quote": [quote], "adjclose": [{"adjclose": ADJUSTED[ticker]}]}
    return {"result": [{"meta": meta, "timestamp": OPENS, "indicators": indicators}], "error": None}


@pytest.fixture
def download(tmp_path, monkeypatch):
    yfinance = pytest.importorskip("yfinance")

    def reply(self, url, *_, **__):
        body = {"chart": chart(url.partition("?")[0].rpartition("/")[2])}
        return SimpleNamespace(status_code=200, text=json.dumps(body), json=lambda: body, url=url)

    def refuse(*_, **__):
        pytest.fail("yfinance went past its replaced network layer")

    for method in ("get", "cache_get", "post", "_make_request"):
        monkeypatch.setattr(yfinance.data.YfData, method, reply)
    monkeypatch.setattr("curl_cffi.requests.Session.request", refuse)
    monkeypatch.setattr("requests.Session.request", refuse)
    yfinance.set_tz_cache_location(str(tmp_path / "cache"))

    def run(tickers, start="2024-01-01"):
        (tmp_path / "tickers.txt").write_text(tickers)
        arguments = [str(tmp_path / "tickers.txt"), "--out", str(tmp_path / "prices.csv")]
        main = runpy.run_path(DATA / "download.py")["main"]
        return main([*arguments, "--start", start, "--end", "2024-01-06"])

    return run


@pytest.mark.parametrize(("tickers", "found"), [("aaa", ["AAA"]), ("NA\nGONE\nAAA", ["AAA", "NA"])])
def test_adjusted_closes_are_saved_and_failures_named(download, tmp_path, capsys, tickers, found):
    assert download(tickers) == 0
    returns = read_returns(tmp_path / "prices.csv")
    assert returns.series.values.tolist() == found
    assert_allclose(returns.T, np.diff(np.log([ADJUSTED[ticker] for ticker in found])))
    assert ("no prices for GONE" in capsys.readouterr().err) == ("GONE" in tickers)


def test_an_empty_reply_keeps_the_old_file(download, tmp_path):
    (tmp_path / "prices.csv").write_text("old")
    assert download("GONE") == 1
    assert (tmp_path / "prices.csv").read_text() == "old"


@pytest.mark.parametrize(
    ("answer", "lacking"),
    [
        (None, "NA (3 from 2024-01-02)"),
        ([None, None, 1.0], "NA (2 from 2024-01-02)"),
        ([4.0, None, 1.0], "NA (1 from 2024-01-03)"),
        ([4.0, 2.0, 0.0], "NA (1 from 2024-01-04)"),
    ],
)
def test_an_answer_that_lacks_old_prices_keeps_the_old_file(
    download, tmp_path, monkeypatch, capsys, answer, lacking
):
    assert download("AAA NA") == 0
    before = (tmp_path / "prices.csv").read_bytes()
    monkeypatch.setitem(ADJUSTED, "AAA", [2.5, 5.0, 15.0])
    monkeypatch.setitem(ADJUSTED, "NA", answer) if answer else monkeypatch.delitem(ADJUSTED, "NA")
    assert download("AAA NA") == 1
    assert f"has: {lacking}. Try again" in capsys.readouterr().err
    assert (tmp_path / "prices.csv").read_bytes() == before


def test_a_rescaled_past_replaces_the_old_and_what_is_not_asked_for_goes(download, tmp_path):
    (path := tmp_path / "prices.csv").write_text("date,AAA,NA\n2023-12-29,18,7\n2024-01-02,20,8\n")
    assert download("AAA", start="2023-01-01") == 1
    assert download("AAA") == 0
    assert_allclose(pd.read_csv(path, index_col="date").T, [ADJUSTED["AAA"]])


def test_another_kind_of_file_is_not_replaced(download, tmp_path):
    (path := tmp_path / "prices.csv").write_text("date,AAA\n02/01/2024,5\n")
    assert download("AAA") == 1
    assert path.read_text() == "date,AAA\n02/01/2024,5\n"


def test_a_stop_while_writing_keeps_the_old_file(download, tmp_path, monkeypatch):
    def write_half(frame, target, **_):
        Path(target).write_text("date,AA")
        raise KeyboardInterrupt

    assert download("AAA") == 0
    before, files = (tmp_path / "prices.csv").read_bytes(), set(tmp_path.iterdir())
    monkeypatch.setattr(pd.DataFrame, "to_csv", write_half)
    with pytest.raises(KeyboardInterrupt):
        download("AAA NA")
    assert ((tmp_path / "prices.csv").read_bytes(), set(tmp_path.iterdir())) == (before, files)


def test_the_sample_reads():
    assert read_returns(DATA / "sample.csv").shape == (399, 12)
