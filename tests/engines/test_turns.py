import threading
import time

import numpy as np

from sgdlm.engines.cpu.batch import HostBatch
from sgdlm.engines.samples.request import NO_PORTFOLIOS, View
from sgdlm.engines.turns import Turns, give_way, waves


def queued(turns, urgent, work):
    """A thread that is waiting for its turn."""

    def take():
        with turns.take(urgent):
            work()

    before, thread = len(turns._waiting), threading.Thread(target=take, daemon=True)
    thread.start()
    while len(turns._waiting) == before and thread.is_alive():
        time.sleep(0.001)
    return thread


def test_an_update_comes_between_a_forecasts_waves_and_the_next_forecast_waits():
    turns, done, threads = Turns(), [], []
    with turns.take(urgent=False):
        for wave in waves(range(5), 2):
            done.append(wave)
            if wave.start == 0:
                threads.append(queued(turns, False, lambda: done.append("forecast")))
                threads.append(queued(turns, True, lambda: done.extend(waves(range(9), 2))))
    for thread in threads:
        thread.join()
    assert done == [range(2), range(9), range(2, 4), range(4, 5), "forecast"]


def test_outside_a_turn_the_draws_come_at_once():
    assert list(waves(range(3, 9), 2)) == [range(3, 9)]


def test_another_batch_can_draw_while_one_has_given_way():
    turns, threads, paths = Turns(), [], np.ones((1, 2, 3), np.float32)
    other, found = HostBatch(lambda: paths, NO_PORTFOLIOS, 1), []

    def draw():
        threads.append(queued(turns, True, lambda: found.append(other.first_draws(View.DAYS, 1))))
        give_way()
        return paths

    def day():
        with turns.take(urgent=False):
            found.append(HostBatch(draw, NO_PORTFOLIOS, 1).first_draws(View.DAYS, 2))

    thread = threading.Thread(target=day, daemon=True)
    thread.start()
    thread.join(30)
    assert [each.shape for each in found] == [(2, 1), (2, 2)]
