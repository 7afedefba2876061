"""Self-calibration of the regime model: rules of thumb that keep it on track between fits."""

from typing import NamedTuple

from sgdlm.engines.cpu.compiling import routine
from sgdlm.engines.cpu.lanes import Array
from sgdlm.errors import InputError
from sgdlm.smc.filtering.moves import HIGH, LONG, SCALE, SHORT, STREAK

_WIDEN, _NARROW, _RELAX = 1.02, 0.99, 0.01
_LEAST_SCALE, _MOST_SCALE = 0.5, 3.0


class Calibration(NamedTuple):
    """After `patience` ticks with the ESS share below `low_ess`, vol-of-vol grows by 2% a tick; above
    `high_ess` it shrinks by 1%; otherwise it returns towards the model's own.

    High volatility begins when the short average of volatility exceeds `enter` times the long, and ends
    below `leave` times. Meanwhile the ESS threshold is at least `alert_threshold`.

    Resampling is followed by normal noise on each log-volatility, of `bandwidth` times their standard
    deviation, or `alert_bandwidth` times in high volatility.
    """

    low_ess: float = 0.3
    high_ess: float = 0.9
    patience: float = 3
    short_span: float = 10
    long_span: float = 200
    enter: float = 1.5
    leave: float = 1.2
    alert_threshold: float = 0.7
    bandwidth: float = 0.5
    alert_bandwidth: float = 0.75


def check_calibration(rules: Calibration) -> None:
    if not isinstance(rules, Calibration):
        raise InputError("calibration cannot be used. Give an `smc.Calibration`.")
    for holds, rule in (
        (0 <= rules.low_ess <= rules.high_ess <= 1, "0 ≤ low_ess ≤ high_ess ≤ 1"),
        (rules.patience >= 1, "patience ≥ 1"),
        (1 <= rules.short_span < rules.long_span, "1 ≤ short_span < long_span"),
        (0 < rules.leave <= rules.enter, "0 < leave ≤ enter"),
        (0 <= rules.alert_threshold <= 1, "0 ≤ alert_threshold ≤ 1"),
        (0 <= rules.bandwidth <= 1 and 0 <= rules.alert_bandwidth <= 1, "both bandwidths from 0 to 1"),
    ):
        if not holds:
            raise InputError(f"calibration: the values are out of order. Keep {rule}.")


@routine
def calibrate(rules: Calibration, memory: Array, share: float, volatility: float) -> None:
    if share < rules.low_ess:
        memory[STREAK] = min(memory[STREAK], 0.0) - 1
    else:
        memory[STREAK] = max(memory[STREAK], 0.0) + 1 if share > rules.high_ess else 0.0
    if abs(memory[STREAK]) >= rules.patience:
        scale = memory[SCALE] * (_WIDEN if memory[STREAK] < 0 else _NARROW)
        memory[SCALE] = min(max(scale, _LEAST_SCALE), _MOST_SCALE)
    else:
        memory[SCALE] += _RELAX * (1 - memory[SCALE])
    if memory[LONG] == 0:
        memory[SHORT] = memory[LONG] = volatility
    memory[SHORT] += (volatility - memory[SHORT]) * 2 / (rules.short_span + 1)
    memory[LONG] += (volatility - memory[LONG]) * 2 / (rules.long_span + 1)
    memory[HIGH] = memory[SHORT] > memory[LONG] * (rules.leave if memory[HIGH] else rules.enter)
