"""The tree is as CONTRIBUTING.md draws it."""

import inspect
import re
from pathlib import Path

import pytest

from sgdlm.filter.spec import Component
from sgdlm.filter.step import step

ROOT = Path(__file__).parents[1]
PAGE = (ROOT / "CONTRIBUTING.md").read_text(encoding="utf-8")
# Only these are searched, since a checkout also holds whatever its user has run.
SOURCES = ("sgdlm", "benchmarks", "cluster", "data", "docs", "examples", "pipelines")


def modules(folder):
    return {path for path in folder.glob("*.py") if not path.name.startswith("__")}


def test_the_drawing_has_every_folder_and_no_other():
    drawn, trail = set(), []
    for indent, name in re.findall(r"^( *)(\S+)", PAGE.split("```text\n")[1].split("```")[0], re.MULTILINE):
        trail[len(indent) // 2 :] = [name]
        drawn.add(ROOT.joinpath(*trail))
    folders = {path for top in SOURCES for path in (ROOT / top).glob("**/") if path.name != "__pycache__"}
    assert drawn == folders | modules(ROOT / "sgdlm") | {ROOT / "tests"}


@pytest.mark.parametrize("folder", ["study", "queries", "runs", "filter", "filter/components", "universe"])
def test_each_module_of_the_core_is_described_once(folder):
    rows = re.findall(rf"^\| `{folder}/` \|.*\|(.*)\|$", PAGE, re.MULTILINE)
    named = [name for row in rows for name in re.findall(r"`(\w+)`", row)]
    assert sorted(named) == sorted(path.stem for path in modules(ROOT / "sgdlm" / folder))


def test_the_step_is_shown_as_it_is():
    assert inspect.getsource(step) in PAGE


def test_every_method_of_a_component_is_explained():
    methods = {name for name, member in vars(Component).items() if inspect.isfunction(member)}
    assert methods <= set(re.findall(r"^\| `(\w+)` \|", PAGE, re.MULTILINE))


def test_the_files_that_it_names_exist():
    for name in re.findall(r"`([\w/]+\.(?:py|txt|toml))`", PAGE):
        assert (ROOT / name).exists() or (ROOT / "sgdlm" / name).exists(), name
