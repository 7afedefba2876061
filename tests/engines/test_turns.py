import threading
import time

from sgdlm.engines.turns import Turns, waves


def queued(turns, urgent, work):
    """A thread that is waiting for its turn."""

    def take():
        with turns.take(urgent):
            work()

    before, thread = len(turns._waiting), threading.Thread(target=take)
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
