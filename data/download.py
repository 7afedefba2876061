"""Download adjusted closes from Yahoo Finance into a wide CSV. Needs `pip install "sgdlm[download]"`.

Each dividend or split rescales a ticker's whole past, so two downloads are never joined. The file is
replaced whole, and only by an answer that has all of its prices.
"""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd
import yfinance

from sgdlm.inputs.cells import write_csv
from sgdlm.inputs.reading.names import from_text
from sgdlm.store.durable import sync_to_disk
from sgdlm.wording import listing, printable


def adjusted_closes(tickers: Sequence[str], start: str, end: str | None) -> pd.DataFrame:
    """A column for each ticker that has any price."""
    reply = yfinance.download(list(tickers), start, end, auto_adjust=True, progress=False, threads=False)
    if reply is None or reply.empty:
        return pd.DataFrame()
    return reply["Close"].dropna(axis="columns", how="all").dropna(how="all")


def earlier_closes(path: Path, tickers: Sequence[str], start: str, end: str | None) -> pd.DataFrame:
    """The prices in an earlier download that were asked for again."""
    closes = pd.read_csv(path, index_col="date").astype(float).rename(columns=from_text)
    closes.index = pd.to_datetime(closes.index, format="%Y-%m-%d")
    asked = (closes.index >= start) & (closes.index < (end or pd.Timestamp.max))
    return closes.loc[asked, closes.columns.isin(tickers)]


def losses(earlier: pd.DataFrame, closes: pd.DataFrame) -> list[str]:
    """Describe, for each ticker, the earlier prices that `closes` lacks."""
    lost = (earlier > 0) & ~(closes.reindex_like(earlier) > 0)
    lost = lost.loc[:, lost.any()]
    return [f"{name} ({days.sum():,} from {days.idxmax().date()})" for name, days in lost.items()]


def save(closes: pd.DataFrame, path: Path) -> None:
    """Swap in the whole file at once, so that neither a reader nor a crash finds half of it."""
    with TemporaryDirectory(prefix=".download-", dir=path.parent) as folder:
        write_csv(closes, partial := Path(folder, path.name), index_label="date")
        sync_to_disk(partial)
        partial.replace(path)
    sync_to_disk(path.parent)


def fail(message: str) -> int:
    print(printable(f"error: {message}"), file=sys.stderr)
    return 1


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
        return fail(f"no prices came back, so {options.out} was not written.")
    if options.out.exists() and options.out.stat().st_size:
        try:
            earlier = earlier_closes(options.out, tickers, options.start, options.end)
        except (OSError, ValueError):
            return fail(f"{options.out} cannot be read as an earlier download. Move it, or change --out.")
        if lost := losses(earlier, closes):
            return fail(
                f"{options.out} was left as it is, because the answer lacks prices that it has: "
                f"{listing(lost)}. Try again later. If they are gone for good, take those tickers out of "
                f"{options.tickers}, or move {options.out} away."
            )
    if failed := [ticker for ticker in tickers if ticker not in closes]:
        print(printable(f"warning: no prices for {', '.join(failed)}."), file=sys.stderr)
    save(closes, options.out)
    return 0


if __name__ == "__main__":
    sys.exit(main())
