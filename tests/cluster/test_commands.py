import json
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from tests.cluster.deployments import CLUSTER, documented_blocks

RUN = ["my prices.csv", "--store", "forecasts.zarr"]
# The client outlasts the start of its cluster, as a real one does.
RECORDER = """#!/bin/sh
printf '%s\\n' "${0##*/}" "$@" >"$RECORDS/.$$" && mv "$RECORDS/.$$" "$RECORDS/$$"
if [ "${0##*/}" = sgdlm ]; then
    while [ "$(ls "$RECORDS" | wc -l)" -lt "$EXPECTED" ]; do sleep 0.05; done
    exit 7
fi
exec sleep 60
"""
STAND_INS = {
    "dask": RECORDER,
    "sgdlm": RECORDER,
    "srun": '#!/bin/sh\nshift\nexec "$@"\n',
    "python": "#!/bin/sh\necho 4\n",  # Counts the GPUs, or finds that the workers have joined.
}
SLURM = {
    "SLURM_JOB_ID": "123456",
    "SLURMD_NODENAME": "127.0.0.1",
    "SLURM_JOB_NUM_NODES": "1",
    "SLURM_GPUS_PER_NODE": "4",
    "SLURM_CPUS_PER_TASK": "8",
    "DASK_CONFIG": os.devnull,
}


def issued_by(script, expected, folder, **variables):
    """The commands that a script gives to stand-ins. It must stop them, and end with the client's status."""
    for name, text in STAND_INS.items():
        (folder / name).write_text(text)
        (folder / name).chmod(0o755)
    records = folder / "records"
    records.mkdir()
    variables |= {"PATH": f"{folder}:{os.environ['PATH']}", "RECORDS": records, "EXPECTED": str(expected)}
    assert subprocess.run(["bash", CLUSTER / script, *RUN], env=variables, timeout=30).returncode == 7
    return [path.read_text().splitlines() for path in records.iterdir()]


def commands_in(node):
    """The command of each container anywhere in a manifest."""
    if isinstance(node, dict):
        if command := node.get("command"):
            yield shlex.split(command) if isinstance(command, str) else command + node["args"]
        node = [child for key, child in node.items() if key != "readinessProbe"]
    if isinstance(node, list):
        for child in node:
            yield from commands_in(child)


@pytest.fixture(scope="module")
def commands(tmp_path_factory):
    folder = tmp_path_factory.mktemp
    found = issued_by("gpu-machine.sh", 1, folder("gpu"))
    for device in ("cpu", "cuda"):
        found += issued_by("slurm.sbatch", 3, folder(device), SGDLM_DEVICE=device, **SLURM)
    for path in CLUSTER.rglob("*.yaml"):
        in_manifest = list(commands_in(list(yaml.safe_load_all(path.read_text()))))
        assert in_manifest, path
        found += in_manifest
    found.append(json.loads(re.search(r"^CMD (.*)", (CLUSTER / "Dockerfile").read_text(), re.MULTILINE)[1]))
    lines = [line for block in documented_blocks() for line in block.splitlines()]
    return found + [shlex.split(line) for line in lines if line.startswith(("dask ", "sgdlm "))]


def test_the_real_programs_accept_every_command_and_no_misspelt_flag(commands, cluster_tools):
    spoilt = [
        [*words[:place], word.replace("--", "--x", 1), *words[place + 1 :]]
        for words in commands
        for place, word in enumerate(words)
        if word.startswith("--")
    ]
    output = subprocess.check_output(
        [sys.executable, Path(__file__).with_name("parse_commands.py")],
        input=json.dumps(commands + spoilt),
        env=os.environ | {"PYTHONPATH": str(cluster_tools)},
        text=True,
    )
    errors = json.loads(output)
    assert [(words, error) for words, error in zip(commands, errors, strict=False) if error] == []
    assert [words for words, error in zip(spoilt, errors[len(commands) :], strict=True) if not error] == []
    assert {words[1] for words in commands} >= {"scheduler", "worker", "cuda", "run", "doctor"}


def test_every_server_uses_tls_and_keeps_http_on_loopback(commands):
    for words in commands:
        line = " ".join(words).replace("=", " ")
        assert "tcp://" not in line
        if words[0] == "dask":
            assert "--protocol tls" in line
            assert "--no-dashboard --dashboard-address 127.0.0.1:0" in line


def test_the_gpu_script_starts_a_worker_for_each_gpu(tmp_path):
    (command,) = issued_by("gpu-machine.sh", 1, tmp_path)
    assert command == ["sgdlm", "run", *RUN, "--device", "cuda", "--workers", "4"]


@pytest.mark.parametrize(("name", "value"), [("DASK_CONFIG", "missing.yaml"), ("SGDLM_DEVICE", "gpu")])
def test_the_slurm_job_refuses_bad_settings(name, value):
    script = ["bash", CLUSTER / "slurm.sbatch", *RUN]
    result = subprocess.run(script, env=SLURM | {name: value}, capture_output=True, text=True, timeout=30)
    assert result.returncode == 2
    assert name in result.stderr
