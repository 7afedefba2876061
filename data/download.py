"""Download adjusted closes from Yahoo Finance into a wide CSV. Needs `pip install "sgdlm[download]"`."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

import pandas as pd
import yfinance

from sgdlm.inputs.cells import write_csv


def adjusted_closes(tickers: Sequence[str], start: str, end: str | None) -> pd.DataFrame:
    """A column for each ticker that has any price."""
    reply = yfinance.download(list(tickers), start, end, auto_adjust=True, progress=False, threads=False)
    if reply is None or reply.empty:
        return pd.DataFrame()
    return reply["Close"].dropna(axis="columns", how="all").dropna(how="all")


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tickers", type=Path, help="a text file of tickers, one to a line")
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--start", default="2000-01-01")
    parser.add_argument("--end", help="the first day to leave out")
    options = parser.parse_args(arguments)
    try:
        tickers = sorted(set(options.tickers.read_text(encoding="utf-8-sig").upper().split()))
    except (OSError, UnicodeError) as error:
        parser.error(f"cannot read the tickers: {error}")
    if not tickers:
        parser.error(f"{options.tickers} names no ticker")
    closes = adjusted_closes(tickers, options.start, options.end)
    if closes.empty:
        print(f"error: no prices came back, so {options.out} was not written.", file=sys.stderr)
        return 1
    if failed := [ticker for ticker in tickers if ticker not in closes]:
        print(f"warning: no prices for {', '.join(failed)}.", file=sys.stderr)
    # A run that reads the file meanwhile must never see half of it.
    partial = options.out.with_name(f".{options.out.name}")
    write_csv(closes, partial, index_label="date")
    partial.replace(options.out)
    return 0


if __name__ == "__main__":
    sys.exit(main())
