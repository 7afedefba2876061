"""What is remembered of the market itself, whichever model forecasts it.

Its "returns" are the errors that `values` makes of the observations: for prices, the log-returns themselves.
"""

from typing import NamedTuple, TypeVar

import numpy as np

from sgdlm.errors import InputError
from sgdlm.inputs.panel import Close
from sgdlm.inputs.return_window import SpareRows, with_row
from sgdlm.inputs.screening import JUMP_SIZE, Expected, RecentReturns, Screened, screen
from sgdlm.inputs.spacing import BUSINESS_WEEK, Spacing
from sgdlm.inputs.status import Status
from sgdlm.inputs.trading_days import TradingDays
from sgdlm.model.arrays import Flags, Floats, Integers, Singles

BySeries = TypeVar("BySeries", RecentReturns, TradingDays)

_WEEKS_A_WINDOW, _WINDOWS_KEPT, _BUSINESS_DAYS = 50, 3, 5
_BREAK = Status.BREAK.value  # NumPy is slow to take a flag for a number.


class Patience(NamedTuple):
    dormant: int  # A series missing for this many rows is delisted; one flat so long is nobody's parent.
    moves_needed: int  # It gets forecasts once it has moved this often within the window.


_PATIENCE = {"daily": Patience(10, 40), "weekly": Patience(4, 26), "monthly": Patience(3, 20)}
SLOW_PATIENCE = Patience(3, 12)


class MarketHistory(NamedTuple):
    time: np.datetime64  # of the last close
    series: tuple[str, ...]
    recent: RecentReturns
    returns: Singles  # (up to three windows, n) one-day errors fit to learn from; NaN for the rest
    prices: Floats  # (n,) at the last close; NaN if not known
    predictors: Floats  # (n, others) at the last close
    predictor_squares: Floats  # (n, others) the largest so far, which give the predictors their scale
    spacing: Spacing
    trading: TradingDays
    spare: SpareRows | None = None  # room after `returns`, which only saves time and is not stored

    @staticmethod
    def blank(predictors: int, spacing: Spacing, series: tuple[str, ...] = ()) -> "MarketHistory":
        count, never = len(series), np.datetime64("NaT", "ns")
        returns, prices = np.empty((0, count), np.float32), np.full(count, np.nan)
        none = np.zeros((count, predictors))
        recent, trading = RecentReturns.blank(count), TradingDays.blank(count)
        return MarketHistory(never, series, recent, returns, prices, none, none, spacing, trading)

    def joined(self, other: "MarketHistory") -> "MarketHistory":
        """Add the series of `other`, whose returns are those of the same last rows."""
        lacking = ((len(self.returns) - len(other.returns), 0), (0, 0))
        return self._replace(
            series=self.series + other.series,
            recent=_beside(self.recent, other.recent),
            returns=np.hstack([self.returns, np.pad(other.returns, lacking, constant_values=np.nan)]),
            prices=np.append(self.prices, other.prices),
            predictors=np.vstack([self.predictors, other.predictors]),
            predictor_squares=np.vstack([self.predictor_squares, other.predictor_squares]),
            trading=_beside(self.trading, other.trading),
        )

    def with_series(self, series: tuple[str, ...]) -> "MarketHistory":
        """Add those at the end of `series` that are new, without any past."""
        new = series[len(self.series) :]
        return self.joined(MarketHistory.blank(self.predictors.shape[1], self.spacing, new)) if new else self

    def after(self, close: Close, jump_limit: float) -> tuple["MarketHistory", Screened]:
        """Screen and add one day. Stale returns, and those above `jump_limit` deviations, are kept as NaN."""
        previous = self.with_series(close.series)
        trading, is_open = previous.trading, previous.open_on(close.time)
        due, spans = is_open & previous.listed, trading.spans(close)
        screened = screen(
            previous.recent, close.observed, Expected(is_open, due, spans, trading.move, trading.stillness)
        )
        recent = screened.recent
        usable = np.where(screened.stale | (recent.size > jump_limit), np.nan, recent.returns[-1])
        returns, spare = with_row(previous.returns, previous.spare, usable, previous.rows_kept)
        history = MarketHistory(
            close.time,
            close.series,
            recent,
            returns,
            close.prices,
            close.predictors,
            np.fmax(previous.predictor_squares, close.predictors**2),
            self.spacing,
            trading.after(close, screened),
            spare,
        )
        return history, screened

    def open_on(self, times: np.ndarray | np.datetime64) -> Flags:
        """Return whether each series (..., n) trades on those days of the week."""
        if not self.spacing.daily:
            return np.ones((*np.shape(times), len(self.series)), dtype=bool)
        return self.trading.open_on(times)

    @property
    def week(self) -> Flags:
        """(7,) the days on which rows are due, Monday first."""
        week = self.trading.market_week(self.time, self.listed, self.recent.absent)
        return week if np.count_nonzero(week) else BUSINESS_WEEK

    @property
    def window(self) -> int:
        """The rows of a year of daily data. Slower data need as many rows to tell as much."""
        return _WEEKS_A_WINDOW * max(int(np.count_nonzero(self.week)) * self.spacing.daily, _BUSINESS_DAYS)

    @property
    def rows_kept(self) -> int:
        return _WINDOWS_KEPT * self.window

    @property
    def last_returns(self) -> dict[str, np.datetime64]:
        """When each series that has had a return had its last."""
        pairs = zip(self.series, self.trading.last, strict=True)
        return {name: time for name, time in pairs if not np.isnat(time)}

    @property
    def patience(self) -> Patience:
        return _PATIENCE.get(self.spacing.name, SLOW_PATIENCE)

    @property
    def usable(self) -> Flags:
        """Whether the last close's return is fit to learn from."""
        return ~np.isnan(self.returns[-1])

    @property
    def listed(self) -> Flags:
        return self.recent.absent < self.patience.dormant

    @property
    def active(self) -> Flags:
        return self.listed & (self.recent.flat < self.patience.dormant) & ~self.recent.duplicate

    def members_after(self, members: Integers, moves_needed: int) -> Integers:
        """Drop the delisted, and add series with enough moves. The last members stay, delisted or not."""
        listed = self.listed
        present = members[listed[members]]
        if np.count_nonzero(listed) > len(present):
            is_member = np.zeros(len(listed), dtype=bool)
            is_member[present] = True
            waiting = (listed & ~is_member).nonzero()[0]
            moves = (np.abs(self.returns[-self.window :, waiting]) > 0).sum(axis=0)
            is_member[waiting] = moves >= moves_needed
            present = is_member.nonzero()[0]
        return present if len(present) else members

    def initial_members(self, training_days: int, moves_needed: int) -> Integers:
        """Choose the members that a new store starts with."""
        enough = min(moves_needed, training_days // 2)
        members = self.members_after(np.empty(0, dtype=np.int64), enough)
        if not len(members):
            raise InputError(
                f"too little history: no series moved on {enough} of the last training days and still trades "
                "at their end. Pass a later --train-until."
            )
        return members

    def status(self, close: Close, screened: Screened, members: Integers) -> Integers:
        """Return the store's `status` flags (n,) for the last close."""
        listed = self.listed
        waiting = listed.copy()
        waiting[members] = False
        flags = {
            Status.WARMING_UP: waiting,
            Status.MISSING: np.isnan(close.observed) & ~screened.closed & listed,
            Status.STALE: screened.stale,
            Status.JUMP: self.recent.size > JUMP_SIZE,
            Status.DELISTED: ~listed,
            Status.DUPLICATE: self.recent.duplicate & ~screened.missing,
            Status.SPANS_GAP: screened.spans > 1,
            Status.CLOSED: screened.closed & listed,
            Status.BREAK: close.marks & _BREAK != 0,
        }
        status = np.zeros(len(listed), np.int64)
        for flag, raised in flags.items():
            if np.count_nonzero(raised):
                status[raised] |= flag.value
        return status


def _beside(first: BySeries, second: BySeries) -> BySeries:
    return type(first)(*(np.concatenate(pair, axis=-1) for pair in zip(first, second, strict=True)))
