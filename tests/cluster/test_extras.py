"""The CUDA extras, as far as they can be checked without installing them; fresh_extras.py does the rest."""

import os
import subprocess
import sys
import tomllib
from importlib.metadata import distributions
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from tests.cluster.deployments import ROOT

HERE = Path(__file__).parent
EXTRAS = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]


def brought_by(lines, folder):
    """The requirements, and all that they lead to by the metadata of the packages in the folder."""
    needs = {canonicalize_name(each.name): each.requires or [] for each in distributions(path=[str(folder)])}
    found, pending = set(), [Requirement(line) for line in lines]
    while pending:
        parent = pending.pop()
        if parent not in found:
            found.add(parent)
            pending += [
                child
                for child in map(Requirement, needs.get(canonicalize_name(parent.name), []))
                if not child.marker or any(child.marker.evaluate({"extra": x}) for x in ["", *parent.extras])
            ]
    return found


@pytest.mark.parametrize("major", [12, 13])
def test_an_extra_brings_all_that_the_tests_add_to_import_dask_cuda(major, cluster_tools):
    lines = (HERE / "requirements.txt").read_text().splitlines()
    added = {Requirement(line).name for line in lines if line and not line.startswith("#")}
    brought = brought_by(EXTRAS[f"cuda{major}"], cluster_tools)
    assert added - {canonicalize_name(each.name) for each in brought} == {"dask-kubernetes"}

    other = {12: 13, 13: 12}[major]
    bindings = [each.specifier for each in brought if each.name == "cuda-bindings"]
    assert all(f"{major}.99" in each for each in bindings)
    assert not all(f"{other}.99" in each for each in bindings)


@pytest.mark.slow
def test_a_cuda_cluster_starts_with_only_nvml_faked(cluster_tools):
    result = subprocess.run(
        [sys.executable, HERE / "start_cuda_cluster.py"],
        env=os.environ | {"PYTHONPATH": os.pathsep.join([str(ROOT), str(cluster_tools)])},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert result.returncode == 0, result.stderr
    assert "LocalCUDACluster ran a task on 2 workers" in result.stdout
