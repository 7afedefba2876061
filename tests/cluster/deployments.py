"""Where the deployments and their validators are, and the commands in the manual."""

import re
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
CLUSTER = ROOT / "cluster"
BIN = Path(sys.executable).parent


def documented_blocks():
    text = "".join((ROOT / page).read_text() for page in ("docs/guides/clusters.md", "cluster/README.md"))
    return [block.replace("\\\n", "") for block in re.findall(r"```sh\n(.*?)```", text, re.DOTALL)]


def documented(start):
    """The one command in the manual that starts so."""
    lines = [line for block in documented_blocks() for line in block.splitlines()]
    (line,) = (line for line in lines if line.startswith(start) and "tls" in line)
    return line
