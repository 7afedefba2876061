"""How often stocks fall in their 95% intervals, given only the market's return of that day."""

import numpy as np

from benchmarks.common import Day, Options, load_returns, print_header, print_row
from sgdlm.engines.cpu.engine import CpuEngine
from sgdlm.filter.day import filter_day
from sgdlm.queries.drawing import request_from
from sgdlm.queries.scenarios import under_scenario
from sgdlm.runs.replay import Snapshot
from sgdlm.runs.specification import specify
from sgdlm.values.kinds import MARKET

_WORST_DAYS = 20


def main(options: Options) -> None:
    day = Day.prepare(load_returns(options.prices)).changed(recouple="analytic", draws=512)
    origin, rows = Snapshot(day.state, day.config, specify(day.config), engine := CpuEngine()), []
    for close in day.later:
        outcome = close.observed[origin.state.layout.members]
        request, attrs = under_scenario(request_from(origin), origin, {MARKET: outcome.mean()}, None)
        draws = engine.forecast(request.plan, request.task, request.draws)[0]
        low, high = np.quantile(draws, [0.025, 0.975], axis=1, method="weibull")
        rows.append(
            (outcome.mean(), ((low < outcome) & (outcome < high)).mean(), attrs["ess"] / draws.shape[1])
        )
        origin = origin._replace(state=filter_day(origin.state, close, origin.spec, engine)[0])
    market, inside, shares = np.transpose(rows)
    years, order = day.later.times.astype("datetime64[Y]"), np.argsort(market)
    groups = {"All": order, "The market's worst": order[:_WORST_DAYS], "Its best": order[-_WORST_DAYS:]}
    print_header("Days", "Count", "Inside", "Least effective sample")
    for name, days in (groups | {year: np.flatnonzero(years == year) for year in np.unique(years)}).items():
        print_row(name, len(days), f"{inside[days].mean():.1%}", f"{shares[days].min():.0%}")
