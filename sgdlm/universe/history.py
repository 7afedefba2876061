"""What is remembered of the market itself, whichever model forecasts it."""

from typing import NamedTuple

import numpy as np

from sgdlm.errors import InputError
from sgdlm.io.schema import Status
from sgdlm.model.arrays import Flags, Floats, Integers, Singles
from sgdlm.universe.panel import Close, Panel
from sgdlm.universe.screening import JUMP_SIZE, RecentReturns, Screened, screen

HISTORY_DAYS = 750
# A series missing this long is delisted; one flat this long is no longer anybody's parent.
DORMANT_DAYS = 10
# A series gets forecasts once it has moved this often within the last year.
ENOUGH_MOVES, YEAR = 40, 250


class MarketHistory(NamedTuple):
    time: np.datetime64  # of the last close
    series: tuple[str, ...]
    recent: RecentReturns
    returns: Singles  # (up to HISTORY_DAYS, n) returns fit to learn from; NaN for the rest
    prices: Floats  # (n,) at the last close; NaN if not known
    predictors: Floats  # (n, others) at the last close
    predictor_squares: Floats  # (n, others) the largest so far, which give the predictors their scale

    @staticmethod
    def blank(predictors: int) -> "MarketHistory":
        none = np.empty((0, predictors))
        return MarketHistory(
            np.datetime64("NaT", "ns"),
            (),
            RecentReturns.blank(0),
            np.empty((0, 0), np.float32),
            np.empty(0),
            none,
            none,
        )

    def after(self, close: Close, jump_limit: float) -> tuple["MarketHistory", Screened]:
        """With one more day. Stale returns, and those above `jump_limit` deviations, are kept as NaN."""
        series, recent, past, squares = len(close.series), self.recent, self.returns, self.predictor_squares
        if extra := series - len(self.series):
            recent, squares = recent.widened(series), np.pad(squares, ((0, extra), (0, 0)))
            past = np.pad(past, ((0, 0), (0, extra)), constant_values=np.nan)
        screened = screen(recent, close.returns)
        usable = np.where(screened.stale | (screened.recent.size > jump_limit), np.nan, close.returns)
        past = np.concatenate([past[1 - HISTORY_DAYS :], usable[None]], dtype=np.float32)
        squares = np.fmax(squares, close.predictors**2)
        history = MarketHistory(
            close.time, close.series, screened.recent, past, close.prices, close.predictors, squares
        )
        return history, screened

    @property
    def usable(self) -> Flags:
        """Whether the last close's return is fit to learn from."""
        return ~np.isnan(self.returns[-1])

    @property
    def listed(self) -> Flags:
        return self.recent.absent < DORMANT_DAYS

    @property
    def active(self) -> Flags:
        return self.listed & (self.recent.flat < DORMANT_DAYS) & ~self.recent.duplicate

    def members_after(self, members: Integers, enough: int = ENOUGH_MOVES) -> Integers:
        """Less the delisted, and with those that now have enough history. Never none, once there are some."""
        listed = self.listed
        waiting = np.setdiff1d(np.flatnonzero(listed), members, assume_unique=True)
        moves = np.count_nonzero(np.nan_to_num(self.returns[-YEAR:, waiting]), axis=0)
        present = np.union1d(members[listed[members]], waiting[moves >= enough])
        return present if len(present) else members

    def founders(self, training_days: int) -> Integers:
        """The members that a new store starts with."""
        enough = min(ENOUGH_MOVES, training_days // 2)
        members = self.members_after(np.empty(0, dtype=np.int64), enough)
        if not len(members):
            raise InputError(
                f"too little history: no series moved on {enough} of the last training days and still trades "
                "at their end. Pass a later --train-until."
            )
        return members

    def status(self, screened: Screened, members: Integers) -> Integers:
        """(n,) the store's `status` flags for the last close."""
        delisted, waiting = ~self.listed, np.ones(len(self.series), dtype=bool)
        waiting[members] = False
        flags = {
            Status.WARMING_UP: waiting & ~delisted,
            Status.MISSING: screened.missing & ~delisted,
            Status.STALE: screened.stale,
            Status.JUMP: self.recent.size > JUMP_SIZE,
            Status.DELISTED: delisted,
            Status.DUPLICATE: self.recent.duplicate & ~screened.missing,
        }
        return np.sum([flag.value * raised for flag, raised in flags.items()], axis=0)


def screen_training(training: Panel, jump_limit: float) -> tuple[MarketHistory, Floats]:
    """The history after the training days, and all their returns (days, n) that are fit to learn from."""
    history = MarketHistory.blank(len(training.predictor_names))
    returns = np.full((len(training), training.listed[-1]), np.nan)
    for row, close in zip(returns, training, strict=True):
        history, _ = history._replace(returns=history.returns[:0]).after(close, jump_limit)
        row[: len(close.series)] = np.where(history.usable, close.returns, np.nan)
    return history._replace(returns=returns[-HISTORY_DAYS:].astype(np.float32)), returns
