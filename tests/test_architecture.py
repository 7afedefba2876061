"""The tree is as docs/architecture.md draws it."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGE = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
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


def test_each_module_of_the_pipeline_is_in_one_group():
    table = PAGE.split("## The pipeline\n\n")[1].split("\n\n")[0]
    assert sorted(re.findall(r"`(\w+)`", table)) == sorted(
        path.stem for path in modules(ROOT / "sgdlm/pipeline")
    )
