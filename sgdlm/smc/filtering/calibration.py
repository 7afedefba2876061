"""Self-calibration of the regime model: rules of thumb that keep it on track between fits."""

from typing import NamedTuple

from sgdlm.engines.cpu.compiling import routine
from sgdlm.engines.cpu.lanes import Array
from sgdlm.errors import InputError
from sgdlm.smc.filtering.moves import HIGH, LONG, SCALE, SHORT, STREAK

_WIDEN, _NARROW, _RELAX = 1.02, 0.99, 0.01
_LEAST_SCALE, _MOST_SCALE = 0.5, 3.0


class Calibration(NamedTuple):
    """Rules of thumb by which a filter adjusts a `RegimeVolatility` between fits.

    Parameters
    ----------
    low_ess, high_ess, patience : float, default 0.3, 0.9, 3
        After `patience` ticks with the effective sample size (ESS) below the share `low_ess`, `sigma`
        grows by 2% a tick. Above `high_ess` it shrinks by 1%. Otherwise it returns towards the model's.
    short_span, long_span, enter, leave : float, default 10, 200, 1.5, 1.2
        High volatility begins when its short moving average exceeds `enter` times the long one, and ends
        below `leave` times.
    alert_threshold : float, default 0.7
        The least `ess_threshold` in high volatility.
    bandwidth, alert_bandwidth : float, default 0.5, 0.75
        After resampling, log-volatilities get normal noise of this many times their standard deviation.
        The second applies in high volatility.

    Examples
    --------
    >>> from sgdlm import smc
    >>> model = smc.RegimeVolatility([smc.Regime()], 100, calibration=smc.Calibration(patience=1))
    >>> smc.particle_filter(model, [101]).sigma_scale.item()  # A shock leaves a small ESS.
    1.02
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
