"""Ctrl-C and SIGTERM unwind the stack, so that the store is unlocked and a local cluster is shut down."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from signal import SIG_DFL, SIG_IGN, SIGINT, SIGTERM, Signals, getsignal, pthread_kill, signal

_SECONDS_BEFORE_REPEAT = 0.02


class Stopped(BaseException):
    """Not a KeyboardInterrupt, which Typer and Dask would each handle in their own way."""

    def __init__(self, number: int) -> None:
        self.signal = Signals(number)


@contextmanager
def stopping_on_signals() -> Iterator[None]:
    """Raise Stopped at the first signal. The same signal again ends the process at once."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    received: list[int] = []
    report_unraisable = sys.unraisablehook

    def stop(number: int, _: object) -> None:
        received.append(number)
        signal(number, SIG_DFL)
        raise Stopped(number)

    def repeat_if_lost(lost: "sys.UnraisableHookArgs") -> None:
        """Python drops an exception raised in a finaliser, or in one of the compiler's callbacks."""
        if not isinstance(lost.exc_value, Stopped):
            report_unraisable(lost)
            return
        number = lost.exc_value.signal
        signal(number, stop)
        threading.Timer(_SECONDS_BEFORE_REPEAT, pthread_kill, (threading.get_ident(), number)).start()

    # A shell starts background jobs with Ctrl-C ignored, and means it.
    previous = {number: signal(number, stop) for number in (SIGINT, SIGTERM) if getsignal(number) != SIG_IGN}
    sys.unraisablehook = repeat_if_lost
    try:
        yield
    except Exception as error:
        if received:  # Extension modules wrap what interrupts them in errors of their own.
            raise Stopped(received[0]) from error
        raise
    finally:
        sys.unraisablehook = report_unraisable
        for number, handler in previous.items():
            signal(number, handler)
