"""Runs commands and commits in forks of one warmed-up process: real processes that start at once.

Each line of stdin is a JSON request; the reply is the child's exit status and how long it lived.
pytest's own process has threads, and cannot be forked safely.
"""

import itertools
import json
import os
import pickle
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

from sgdlm.cli import main
from sgdlm.runs import loop
from sgdlm.store.writer import StoreWriter

CHANGES = ("fsync", "replace", "unlink")


@contextmanager
def fork_server(warm_up):
    """Yield a function that takes the arguments of `serve`. `warm_up` are those of a first command."""
    command = [sys.executable, __file__, *warm_up]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as server:

        def call(arguments, **kill):
            print(json.dumps({"arguments": arguments, **kill}), file=server.stdin, flush=True)
            return json.loads(server.stdout.readline())

        yield call


def die_at_change(step):
    """SIGKILL before that change to the disk. A file that was about to be synced is left half written."""
    steps = itertools.count()

    def guard(name, real):
        def guarded(*args, **kwargs):
            syncs_directory = name == "fsync" and os.path.isdir(args[0])  # noqa: PTH112
            if not syncs_directory and next(steps) == step:
                if name == "fsync":
                    os.ftruncate(args[0], os.fstat(args[0]).st_size // 2)
                os.kill(os.getpid(), signal.SIGKILL)
            return real(*args, **kwargs)

        return guarded

    for name in CHANGES:
        setattr(os, name, guard(name, getattr(os, name)))


def commit(store, recorded, step):
    die_at_change(step)
    arguments, options = pickle.loads(Path(recorded).read_bytes())
    with StoreWriter(store) as writer:
        writer.commit(*arguments, **options)
    return 0


def serve(arguments, step=None, seconds=None, run_step=None):
    """Kill a recorded commit at `step`, or a command after `seconds` or at `run_step`."""
    start = time.monotonic()
    if not (child := os.fork()):
        status = 70
        try:
            if run_step is not None:
                die_at_change(run_step)
            status = main(arguments) if step is None else commit(*arguments, step)
        finally:
            os._exit(status)
    if seconds is not None:
        time.sleep(seconds)
        os.kill(child, signal.SIGKILL)
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), time.monotonic() - start


if __name__ == "__main__":
    loop._LEAST_COMMIT_SECONDS = 0  # Even a short run then has commits to be killed between.
    os.fsync = lambda descriptor: None  # A kill loses nothing that the kernel has been given.
    assert main(sys.argv[1:]) == 0  # Imports everything and loads the kernels.
    for line in sys.stdin:
        print(json.dumps(serve(**json.loads(line))), flush=True)
