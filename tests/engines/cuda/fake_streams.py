"""Streams for the fake CuPy. Work is done at once, but counts as pending until its stream is synchronised."""

import threading
from functools import partial
from types import SimpleNamespace


class StreamHazard(AssertionError):
    pass


class Stream:
    def __init__(self, streams, non_blocking=False, priority=None):
        self._streams, self.non_blocking, self.priority = streams, non_blocking, priority
        self.epoch = self.unfinished = 0  # Work that was queued in an epoch before the second has finished.

    def __enter__(self):
        self._streams.entered.append(self)
        return self

    def __exit__(self, *_):
        self._streams.entered.pop()

    def record(self):
        self.epoch += 1
        return SimpleNamespace(synchronize=partial(self._finish, self.epoch))

    def synchronize(self):
        self.record().synchronize()

    def _finish(self, epoch):
        self.unfinished = max(self.unfinished, epoch)
        if self._streams.early_frees:  # A finalizer cannot raise.
            raise StreamHazard("an array was freed while another stream than its own was using it")


class Streams:
    def __init__(self):
        self._local, self._null = threading.local(), Stream(self)
        self.lock = threading.RLock()
        self.early_frees = 0

    @property
    def entered(self):
        return vars(self._local).setdefault("entered", [self._null])

    @property
    def current(self):
        return self.entered[-1]


class Accesses:
    """To one array. Making it counts as a write."""

    def __init__(self, streams):
        self._streams, self._home = streams, streams.current
        self._reads, self._writes = {}, {self._home: self._home.epoch}

    def note(self, writes):
        stream = self._streams.current
        with self._streams.lock:
            if _pending(self._writes, stream) or (writes and _pending(self._reads, stream)):
                raise StreamHazard("an array was used before another stream had finished with it")
            (self._writes if writes else self._reads)[stream] = stream.epoch

    def free(self):
        """CuPy's pool gives the memory to the next allocation on the array's own stream."""
        if _pending(self._writes, self._home) or _pending(self._reads, self._home):
            self._streams.early_frees += 1


def _pending(epochs, own):
    return any(stream is not own and epoch >= stream.unfinished for stream, epoch in epochs.items())
