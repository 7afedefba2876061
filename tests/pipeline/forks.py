"""Runs `sgdlm` commands in forks of one warmed-up process, which are real processes but start at once.

Each line of stdin is a JSON request; the reply is the child's exit status and how long it lived.
pytest's own process has threads, and cannot be forked safely.
"""

import itertools
import json
import os
import signal
import sys
import time

from sgdlm.cli import main

CHANGES = ("fsync", "replace", "unlink", "mkdir", "rmdir")


def die_at_change(step):
    """SIGKILL before that change to the disk. A file that was about to be synced is left half written."""
    steps = itertools.count()

    def guard(name, real):
        def guarded(*args, **kwargs):
            if next(steps) == step:
                if name == "fsync" and os.path.isfile(args[0]):  # noqa: PTH113
                    os.ftruncate(args[0], os.fstat(args[0]).st_size // 2)
                os.kill(os.getpid(), signal.SIGKILL)
            return real(*args, **kwargs)

        return guarded

    for name in CHANGES:
        setattr(os, name, guard(name, getattr(os, name)))


def serve(arguments, step=None, seconds=None):
    start = time.monotonic()
    if not (child := os.fork()):
        status = 70
        try:
            if step is not None:
                die_at_change(step)
            status = main(arguments)
        finally:
            os._exit(status)
    if seconds is not None:
        time.sleep(seconds)
        os.kill(child, signal.SIGKILL)
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), time.monotonic() - start


if __name__ == "__main__":
    os.fsync = lambda descriptor: None  # A kill loses nothing that the kernel has been given.
    assert main(sys.argv[1:]) == 0  # Imports everything and loads the kernels.
    for line in sys.stdin:
        print(json.dumps(serve(**json.loads(line))), flush=True)
