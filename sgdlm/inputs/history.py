"""What is remembered of the market itself, whichever model forecasts it."""

from typing import NamedTuple, TypeVar

import numpy as np

from sgdlm.errors import InputError
from sgdlm.inputs.panel import Close, Panel
from sgdlm.inputs.return_window import SpareRows, with_row
from sgdlm.inputs.screening import JUMP_SIZE, Expected, RecentReturns, Screened, screen
from sgdlm.inputs.spacing import BUSINESS_WEEK, Clock, Spacing
from sgdlm.inputs.status import Status
from sgdlm.inputs.trading_days import TradingDays
from sgdlm.model.arrays import Flags, Floats, Integers, Singles
from sgdlm.values.levels import Levels

BySeries = TypeVar("BySeries", RecentReturns, TradingDays)

_WEEKS_A_WINDOW, _WINDOWS_KEPT, _BUSINESS_DAYS = 50, 3, 5
_BREAK = Status.BREAK.value  # NumPy is slow to take a flag for a number.
_BELIEVED_OF_A_JUMP = 3.0  # deviations, in levels: a bad print fades, and a new peak is learnt in the end


class Patience(NamedTuple):
    dormant: int  # A series missing for this many rows is delisted; one flat so long is nobody's parent.
    enough: int  # It gets forecasts once it has moved this often within the window.


_PATIENCE = {"daily": Patience(10, 40), "weekly": Patience(4, 26), "monthly": Patience(3, 20)}
_PATIENCE_OTHERWISE = Patience(3, 12)


class MarketHistory(NamedTuple):
    time: np.datetime64  # of the last close
    series: tuple[str, ...]
    recent: RecentReturns
    returns: Singles  # (up to three windows, n) one-day returns fit to learn from; NaN for the rest
    prices: Floats  # (n,) at the last close; NaN if not known
    predictors: Floats  # (n, others) at the last close
    predictor_squares: Floats  # (n, others) the largest so far, which give the predictors their scale
    spacing: Spacing
    trading: TradingDays | None  # None in a state from before they were kept, which `runs` then adds
    levels: Levels | None = None  # if the input holds levels, whose errors then stand for returns
    spare: SpareRows | None = None  # room after `returns`, which only saves time and is not stored

    @staticmethod
    def blank(
        predictors: int, spacing: Spacing, series: tuple[str, ...] = (), levels: Levels | None = None
    ) -> "MarketHistory":
        count, never = len(series), np.datetime64("NaT", "ns")
        returns, prices = np.empty((0, count), np.float32), np.full(count, np.nan)
        none = np.zeros((count, predictors))
        recent, trading = RecentReturns.blank(count), TradingDays.blank(count)
        return MarketHistory(never, series, recent, returns, prices, none, none, spacing, trading, levels)

    def joined(self, other: "MarketHistory") -> "MarketHistory":
        """With the series of `other`, whose returns are those of the same last rows."""
        lacking = ((len(self.returns) - len(other.returns), 0), (0, 0))
        return self._replace(
            series=self.series + other.series,
            recent=_beside(self.recent, other.recent),
            returns=np.hstack([self.returns, np.pad(other.returns, lacking, constant_values=np.nan)]),
            prices=np.append(self.prices, other.prices),
            predictors=np.vstack([self.predictors, other.predictors]),
            predictor_squares=np.vstack([self.predictor_squares, other.predictor_squares]),
            levels=self.levels and other.levels and self.levels.joined(other.levels),
            trading=self.trading and other.trading and _beside(self.trading, other.trading),
        )

    def after(self, close: Close, jump_limit: float) -> tuple["MarketHistory", Screened]:
        """With one more day. Stale returns, and those above `jump_limit` deviations, are kept as NaN."""
        eve, expected = self, None
        if new := close.series[len(self.series) :]:
            # The training data's series have their levels before their first values.
            lacking = max(len(close.series) - len(self.levels.own.seen), 0) if self.levels else 0
            levels = self.levels and self.levels.newcomers(lacking)
            eve = self.joined(MarketHistory.blank(self.predictors.shape[1], self.spacing, new, levels))
        if eve.levels:
            return eve._after_levels(eve.levels, close, jump_limit)
        if eve.trading:
            is_open = eve.open_on(close.time)
            due, spans = is_open & eve.listed, eve.trading.spans(close)
            expected = Expected(is_open, due, spans, eve.trading.move, eve.trading.stillness)
        screened = screen(eve.recent, close.returns, expected)
        recent = screened.recent
        usable = np.where(screened.stale | (recent.size > jump_limit), np.nan, recent.returns[-1])
        returns, spare = with_row(eve.returns, eve.spare, usable, eve.rows_kept)
        history = MarketHistory(
            close.time,
            close.series,
            recent,
            returns,
            close.prices,
            close.predictors,
            np.fmax(eve.predictor_squares, close.predictors**2),
            self.spacing,
            eve.trading and eve.trading.after(close, screened),
            spare=spare,
        )
        return history, screened

    def _after_levels(
        self, levels: Levels, close: Close, jump_limit: float
    ) -> tuple["MarketHistory", Screened]:
        """The errors pass for the day's returns."""
        surprise = levels.surprise(self.time, close.time, close.returns, close.predictors)
        # A declared step is the level's, and says nothing of the noise.
        broken, count = close.marks & _BREAK != 0, len(close.series)
        errors = np.where(broken, np.nan, surprise.errors[:count])
        history, screened = self._replace(levels=None).after(
            close._replace(returns=errors, predictors=self.predictors), jump_limit
        )
        later = (0, len(surprise.errors) - count)
        sizes, jumps = np.pad(self.recent.sizes_of(errors), later), np.pad(history.recent.size, later)
        trust = np.divide(_BELIEVED_OF_A_JUMP, jumps, out=np.ones_like(jumps), where=jumps > jump_limit)
        levels = surprise.prior.after(close.time, surprise, sizes, trust, np.pad(broken, later))
        # Nor does one that is found, though the forecast that missed it is scored.
        steps = surprise.confirms_step(sizes)[:count]
        history.returns[-1, steps] = np.nan
        screened = screened._replace(splits={}, log_slopes=surprise.log_slopes[:count], steps=steps)
        return history._replace(levels=levels), screened

    @property
    def intercept(self) -> float:
        """The regressor of the SGDLM's level. Errors have none: it would be a second trend."""
        return 0.0 if self.levels else 1.0

    def open_on(self, times: np.ndarray | np.datetime64) -> Flags:
        """(..., n) whether each series trades on that day of the week."""
        if not (self.trading and self.spacing.daily):
            return np.ones((*np.shape(times), len(self.series)), dtype=bool)
        return self.trading.open_on(times)

    def next_days(self, count: int, calendar: str | None) -> np.ndarray:
        """When the next rows are due. Only a calendar knows of holidays."""
        clock = self.levels.clock if self.levels else Clock(self.spacing, self.week, self.time)
        return clock.following(self.time, count, calendar)

    @property
    def week(self) -> Flags:
        """(7,) the days on which rows are due, Monday first."""
        if not self.trading:
            return BUSINESS_WEEK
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
        pairs = zip(self.series, self.trading.last, strict=True) if self.trading else ()
        return {name: time for name, time in pairs if not np.isnat(time)}

    @property
    def patience(self) -> Patience:
        patience = _PATIENCE.get(self.spacing.name, _PATIENCE_OTHERWISE)
        # Levels have waited for their seasons already.
        return patience._replace(enough=_PATIENCE_OTHERWISE.enough) if self.levels else patience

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

    def members_after(self, members: Integers, enough: int | None = None) -> Integers:
        """Less the delisted, and with those that now have enough history. Never none, once there are some."""
        listed = self.listed
        present = members[listed[members]]
        if np.count_nonzero(listed) > len(present):
            is_member = np.zeros(len(listed), dtype=bool)
            is_member[present] = True
            waiting = (listed & ~is_member).nonzero()[0]
            moves = (np.abs(self.returns[-self.window :, waiting]) > 0).sum(axis=0)
            is_member[waiting] = moves >= (enough or self.patience.enough)
            present = is_member.nonzero()[0]
        return present if len(present) else members

    def founders(self, training_days: int) -> Integers:
        """The members that a new store starts with."""
        enough = min(self.patience.enough, training_days // 2)
        members = self.members_after(np.empty(0, dtype=np.int64), enough)
        if not len(members):
            raise InputError(
                f"too little history: no series moved on {enough} of the last training days and still trades "
                "at their end. Pass a later --train-until."
            )
        return members

    def status(self, close: Close, screened: Screened, members: Integers) -> Integers:
        """(n,) the store's `status` flags for the last close."""
        listed = self.listed
        waiting = listed.copy()
        waiting[members] = False
        flags = {
            Status.WARMING_UP: waiting,
            Status.MISSING: np.isnan(close.returns) & ~screened.closed & listed,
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


def screen_days(history: MarketHistory, days: Panel, jump_limit: float) -> tuple[MarketHistory, Floats]:
    """The history after these days, with their returns alone; and all those (days, n) fit to learn from."""
    returns = np.full((len(days), days.listed.max(initial=len(history.series))), np.nan)
    for row, close in zip(returns, days, strict=True):
        history, _ = history._replace(returns=history.returns[:0]).after(close, jump_limit)
        row[: len(close.series)] = np.where(history.usable, history.recent.returns[-1], np.nan)
    return history._replace(returns=returns[-history.rows_kept :].astype(np.float32)), returns


def screen_training(training: Panel, jump_limit: float) -> tuple[MarketHistory, Floats]:
    predictors = 0 if training.levels else len(training.predictor_names)
    blank = MarketHistory.blank(predictors, Spacing.of(training.times), levels=training.levels)
    return screen_days(blank, training, jump_limit)


def _beside(first: BySeries, second: BySeries) -> BySeries:
    return type(first)(*(np.concatenate(pair, axis=-1) for pair in zip(first, second, strict=True)))
