"""Parse command lines (JSON on stdin) with the real programs, running none, and print each one's error."""

import json
import sys

import click
import typer
from dask_cuda.cli import cuda
from distributed.cli import dask_scheduler, dask_worker

from sgdlm.cli import app

PROGRAMS = {
    ("dask", "scheduler"): dask_scheduler.main,
    ("dask", "worker"): dask_worker.main,
    ("dask", "cuda", "worker"): cuda.commands["worker"],
    **{("sgdlm", name): command for name, command in typer.main.get_command(app).commands.items()},
}


def error_in(words):
    for name, program in PROGRAMS.items():
        if tuple(words[: len(name)]) == name:
            try:
                program.make_context(name[-1], words[len(name) :])
            except (click.ClickException, typer.TyperException) as error:
                return error.format_message()
            return None
    return "no such command"


if __name__ == "__main__":
    json.dump([error_in(words) for words in json.load(sys.stdin)], sys.stdout)
