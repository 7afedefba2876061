"""Run each piece of work in a process of its own, since a CUDA fault spoils the process that meets it."""

import os
import subprocess
import sys
import threading
import tomllib
from contextlib import suppress
from pathlib import Path

import psutil

from sgdlm.cores import usable_cores

ROOT = Path(__file__).resolve().parents[2]
_LINES_SHOWN = 40


class Failed(Exception):
    """What a step found to be wrong."""


class NotRun(Exception):
    """What a step lacks."""


class Commands:
    """Threads may share it. Commands run in the clone's root, no more at once than there are cores."""

    def __init__(self, folder: Path, logs: Path | None, limit: float) -> None:
        self.folder, self._logs, self._limit = folder, logs or folder, limit
        self._logs.mkdir(parents=True, exist_ok=True)
        self._cores = threading.Semaphore(usable_cores())
        paths = ROOT, _metadata_in(folder / "metadata"), os.environ.get("PYTHONPATH")
        self._environment = os.environ | {
            "PYTHONPATH": os.pathsep.join(str(path) for path in paths if path),
            "PYTHONUNBUFFERED": "1",
            "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1",
        }

    def python(self, name: str, *arguments: object) -> str:
        return self.run(name, sys.executable, *arguments)

    def run(self, name: str, *command: object) -> str:
        """The command's output, which is also kept as `name`.log. Raises Failed unless it exits with 0."""
        log = self._logs / f"{name}.log"
        with self._cores, log.open("w") as file:
            process = subprocess.Popen(
                list(map(str, command)),
                stdin=subprocess.DEVNULL,
                stdout=file,
                stderr=subprocess.STDOUT,
                cwd=ROOT,
                env=self._environment,
            )
            try:
                fault = (status := process.wait(self._limit)) and f"exited with status {status}"
            except subprocess.TimeoutExpired:
                _kill(process)
                fault = f"was stopped after {self._limit:g} s, which --limit raises"
        output = log.read_text(errors="replace")
        if fault:
            raise Failed(f"{name} {fault}:\n{excerpt(output)}")
        return output


def excerpt(output: str) -> str:
    """Its first lines, which have a sanitizer's first finding, and its last, which have most other errors."""
    lines = output.strip().splitlines()
    if len(lines) > 2 * _LINES_SHOWN:
        lines[_LINES_SHOWN:-_LINES_SHOWN] = ["... (--out FOLDER keeps the whole output)"]
    return "\n".join(lines)


def _metadata_in(folder: Path) -> Path:
    """sgdlm asks importlib for its version, which a clone that is not installed does not declare."""
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    (record := folder / f"sgdlm-{version}.dist-info").mkdir(parents=True)
    (record / "METADATA").write_text(f"Metadata-Version: 2.1\nName: sgdlm\nVersion: {version}\n")
    return folder


def _kill(process: subprocess.Popen) -> None:
    """With its workers, which would otherwise keep the card."""
    for child in psutil.Process(process.pid).children(recursive=True):
        with suppress(psutil.NoSuchProcess):
            child.kill()
    process.kill()
    process.wait()
