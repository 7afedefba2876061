"""Adjust closes by a column of split factors."""

import re

import numpy as np
import pandas as pd

from sgdlm.inputs.reading import names
from sgdlm.model.arrays import Floats

# The power of a cumulative factor that adjusts the price, where its vendor is known by the heading.
_POWERS = {"ajexdi": -1, "ajexm": -1, "cfacpr": -1, "dlycumfacpr": -1, "adjfactor": 1, "复权因子": 1}
_OTHERS = re.compile(r"(cum\w*)?(adj\w*|split)(factor|ratio|coefficient)|factor")
_VISIBLE_CHANGE = 0.04  # the least change of a factor's log that shows in the price


def factor_column(fields: dict[int, str], chosen: str) -> int | None:
    if names.key(chosen) not in names.CLOSES + names.SIGNED_PRICES:
        return None
    return next((column for column, heading in fields.items() if is_factor(heading)), None)


def is_factor(heading: str) -> bool:
    return names.key(heading) in _POWERS or bool(_OTHERS.fullmatch(names.key(heading)))


def adjusted(prices: Floats, factors: Floats, heading: str) -> Floats:
    """Apply `factors` to `prices`, both (days, series).

    A factor may multiply or divide, and be cumulative or stand only on the split's day. Take the convention
    that clearly removes the prices' jumps, which may be that they are adjusted already.
    """
    logs = pd.DataFrame(np.log(np.where(factors > 0, factors, np.nan)))
    cumulative, marked = logs.ffill().bfill().fillna(0).to_numpy(), logs.fillna(0).to_numpy().cumsum(axis=0)
    power = _POWERS.get(names.key(heading), 0)
    readings = [power * cumulative, 0 * cumulative, cumulative, -cumulative]
    readings += [] if power else [marked - marked[-1], marked[-1] - marked]
    changes = np.diff(cumulative if power else logs.fillna(0), axis=0)
    if not (visible := abs(changes) > _VISIBLE_CHANGE).any():
        return prices * np.exp(readings[0])
    known = pd.DataFrame(np.log(np.where(prices != 0, abs(prices), np.nan)))

    def jumps(reading: Floats) -> float:
        return float(np.nansum(abs((known + reading).ffill().diff().to_numpy()[1:][visible])))

    best = min(readings, key=jumps)
    return prices * np.exp(best if 2 * jumps(best) < jumps(readings[0]) else readings[0])
