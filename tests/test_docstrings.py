"""Every public name documents its parameters, and has an example that runs as shown in a clone."""

import doctest
import inspect
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import sgdlm
from sgdlm import smc
from tests.surface import METHODS, MODULES

PUBLIC = {
    f"{module.__name__}.{name}": member
    for module in MODULES
    for name in module.__all__
    if not inspect.ismodule(member := getattr(module, name))
} | {f"{kind.__name__}.{name}": getattr(kind, name) for kind, names in METHODS.items() for name in names}
# Users write these methods and never call them, so the class has their example.
HOOKS = {f"Model.{name}" for name in METHODS[smc.Model]}


def parameters(member):
    if inspect.isclass(member) and issubclass(member, Exception):
        return set()
    return set(inspect.signature(member.__init__ if member is sgdlm.Config else member).parameters) - {"self"}


@pytest.mark.parametrize("name", PUBLIC)
def test_the_parameters_are_those_of_the_signature(name):
    text = inspect.getdoc(PUBLIC[name])
    if name in HOOKS:
        assert parameters(PUBLIC[name]) <= set(re.findall(r"`(\w+)`", text))
        return
    section = text.partition("Parameters\n----------\n")[2].partition("\n\n")[0]
    entries = [line.partition(" : ")[0] for line in section.splitlines() if not line.startswith(" ")]
    assert sorted(re.findall(r"\w+", " ".join(entries))) == sorted(parameters(PUBLIC[name]))


@pytest.mark.parametrize("name", sorted(PUBLIC.keys() - HOOKS))
@pytest.mark.slow
def test_the_example_runs(name, monkeypatch, tmp_path):
    for folder in ("data", "examples", "pipelines"):
        (tmp_path / folder).symlink_to(Path(__file__).parents[1] / folder)
    monkeypatch.chdir(tmp_path)
    # With no globals, unlike --doctest-modules, which would hide a missing import.
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {}, name, None, None)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example)
    plt.close("all")
    assert attempted and not failed
