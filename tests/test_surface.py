"""The public surface changes only on purpose, and the reference lists all of it."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests import surface

REFERENCE = (Path(__file__).parents[1] / "docs/reference/api.md").read_text(encoding="utf-8")


def test_names_signatures_settings_flags_and_schema_are_as_released():
    assert surface.describe().splitlines() == surface.SNAPSHOT.read_text(encoding="utf-8").splitlines()


@pytest.mark.parametrize("module", surface.MODULES, ids=lambda module: module.__name__)
def test_the_reference_gives_exactly_the_public_signatures(module):
    section = REFERENCE.split(f"## `{module.__name__}`\n")[1].split("\n## ")[0]
    assert sorted(section.split("```text\n")[1].split("```")[0].splitlines()) == sorted(surface.names(module))


def test_the_reference_gives_exactly_each_commands_flags():
    groups = dict(re.findall(r"^- \*(\w+)\*:(.*)", REFERENCE, re.MULTILINE))
    documented = {}
    for name, row in re.findall(r"^- `sgdlm (\w+)(.*)", REFERENCE, re.MULTILINE):
        expanded = re.sub(r"\*(\w+)\*", lambda group: groups[group[1]], row)
        documented[name] = set(re.findall(r"--[a-z-]+", expanded))
    assert documented == {
        name: {flag for each in command.params for flag in each.opts if flag.startswith("--")}
        for name, command in surface.COMMANDS.items()
    }


def test_import_and_help_load_nothing_heavy():
    code = f"""
import sys, sgdlm, sgdlm.cli
for command in [[], *([name] for name in {list(surface.COMMANDS)})]:
    assert sgdlm.cli.main([*command, "--help"]) == 0
print(sorted({{"numba", "dask", "distributed", "numpy", "pandas"}} & set(sys.modules)))
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).splitlines()[-1] == "[]"


def test_reading_a_store_does_not_load_the_compiler():
    code = "import sys, sgdlm.evaluation.health, sgdlm.evaluation.scores; print('numba' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
