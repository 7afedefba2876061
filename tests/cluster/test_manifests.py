import os
import re
import subprocess
import sys

import jsonschema
import pytest
import yaml

from tests.cluster.deployments import BIN, CLUSTER

COMPOSE = ["check-jsonschema", "--builtin-schema", "vendor.compose-spec"]
KUBERNETES = ["kubernetes-validate", "--strict"]
SHELL = ["shellcheck"]


@pytest.mark.parametrize(
    ("validator", "name", "word", "typo"),
    [
        (COMPOSE, "compose.yaml", "depends_on", "depend_on"),
        (COMPOSE, "compose.cuda.yaml", "reservations", "reservation"),
        (KUBERNETES, "kubernetes/nightly.yaml", "concurrencyPolicy", "concurencyPolicy"),
        (SHELL, "gpu-machine.sh", "$gpus", "$gpsu"),
        (SHELL, "make-certificates.sh", "$folder", "$fodler"),
        (SHELL, "slurm.sbatch", "$address", "$adress"),
    ],
)
def test_a_file_is_valid_and_a_typo_is_not(validator, name, word, typo, tmp_path):
    def validate(path):
        return subprocess.run([BIN / validator[0], *validator[1:], path], capture_output=True, text=True)

    original = CLUSTER / name
    result = validate(original)
    assert result.returncode == 0, result.stdout + result.stderr
    # A kind that it does not know draws only a warning from kubernetes-validate.
    assert "WARN" not in result.stdout

    spoilt = tmp_path / original.name
    spoilt.write_text(original.read_text().replace(word, typo))
    result = validate(spoilt)
    assert result.returncode != 0
    assert typo.lstrip("$") in result.stdout


def closed(schema):
    """The schema with unknown fields forbidden; Kubernetes itself would drop them."""
    if isinstance(schema, list):
        return [closed(part) for part in schema]
    if not isinstance(schema, dict):
        return schema
    extra = (
        {"additionalProperties": False} if schema.get("type") == "object" and "properties" in schema else {}
    )
    return extra | {key: closed(part) for key, part in schema.items()}


def test_the_dask_cluster_fits_the_operator_and_typos_do_not(cluster_tools):
    (path,) = cluster_tools.glob("dask_kubernetes/**/crds/daskcluster.yaml")
    definition = yaml.safe_load(path.read_text())["spec"]
    (version,) = definition["versions"]
    validator = jsonschema.Draft4Validator(closed(version["schema"]["openAPIV3Schema"]))

    text = (CLUSTER / "kubernetes/cluster.yaml").read_text()
    manifest = yaml.safe_load(text)
    assert manifest["apiVersion"] == f"{definition['group']}/{version['name']}"
    assert manifest["kind"] == definition["names"]["kind"]

    def errors(text):
        spec = {"spec": yaml.safe_load(text)["spec"]}
        return " ".join(error.message for error in validator.iter_errors(spec))

    assert errors(text) == ""
    for word, typo in [("replicas", "replica"), ("secretName", "secretname"), ("targetPort", "target")]:
        assert f"'{typo}' was unexpected" in errors(text.replace(word, typo))


def test_the_image_gives_every_role_the_certificates_that_the_manifests_mount():
    image = dict(re.findall(r"^ENV (DASK_\w+)=(\S+)$", (CLUSTER / "Dockerfile").read_text(), re.MULTILINE))
    show = (
        "from distributed import Security; s = Security(); print(s.require_encryption, "
        "s.tls_ca_file, s.tls_scheduler_cert, s.tls_worker_cert, s.tls_client_cert)"
    )
    settings = subprocess.check_output([sys.executable, "-c", show], env=os.environ | image, text=True)
    folder = "/etc/sgdlm/tls"
    assert settings.split() == ["True", f"{folder}/ca.pem", *[f"{folder}/member.pem"] * 3]

    for service in yaml.safe_load((CLUSTER / "compose.yaml").read_text())["services"].values():
        assert service["volumes"][0].endswith(f":{folder}:ro")
        assert "ports" not in service
    for path in CLUSTER.glob("kubernetes/*.yaml"):
        text = path.read_text()
        assert text.count(f"mountPath: {folder},") == text.count("containers:")


def test_every_container_that_compiles_keeps_its_kernels_on_a_volume():
    image = dict(re.findall(r"^ENV (\w+)=(\S+)$", (CLUSTER / "Dockerfile").read_text(), re.MULTILINE))
    home = image["HOME"]
    assert image["NUMBA_CACHE_DIR"].startswith(f"{home}/") and "CUPY_CACHE_DIR" not in image

    compose = yaml.safe_load((CLUSTER / "compose.yaml").read_text())
    (volume,) = compose["volumes"]
    assert all(f"{volume}:{home}" in compose["services"][name]["volumes"] for name in ("worker", "run"))

    def mounted(pod):
        (container,) = pod["containers"]
        (name,) = (mount["name"] for mount in container["volumeMounts"] if mount["mountPath"] == home)
        return next(volume for volume in pod["volumes"] if volume["name"] == name)

    *claims, job = yaml.safe_load_all((CLUSTER / "kubernetes/nightly.yaml").read_text())
    claim = mounted(job["spec"]["jobTemplate"]["spec"]["template"]["spec"])["persistentVolumeClaim"]
    assert claim["claimName"] in [each["metadata"]["name"] for each in claims]
    assert mounted(
        yaml.safe_load((CLUSTER / "kubernetes/cluster.yaml").read_text())["spec"]["worker"]["spec"]
    )
