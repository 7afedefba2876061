import json
import sys
from pathlib import Path

import numpy as np
import pytest

from sgdlm import evaluate
from sgdlm.config import STUDY_MODELS, StudyConfig
from sgdlm.evaluation.study import paper as study
from tests.cases import factor_returns

LINE = "study prices.csv --out out --parents 1 --draws 200 --importance-draws 500 --threads 1"


def write_prices(seed=0):
    np.exp(factor_returns(101, seed=seed).cumsum()).rename_axis("date").to_csv("prices.csv")


@pytest.mark.slow
def test_an_interrupted_study_resumes_without_tuning_again(command, monkeypatch):
    def full_disk(*_, **__):
        raise OSError("no space")

    write_prices()
    with monkeypatch.context() as patch:
        patch.setattr(study, "update_baseline", full_disk)
        assert command(LINE).status == 1
    done = command(LINE)
    assert done.status == 0, done.err
    assert "tuning" not in done.err
    assert "±" in done.out
    manifest = json.loads(Path("out/study.json").read_text())
    assert tuple(manifest["models"]) == STUDY_MODELS
    for model in manifest["models"].values():
        scores = evaluate(Path("out", model["store"]))
        assert (scores.days, scores.first_day) == (60, manifest["periods"]["test_from"])
    page = Path("out/report.html").read_text()
    assert "Gain is over the Heavy-tailed EWMA" in page
    assert "less that of the GARCH-DCC" in page
    split = command("evaluate out/analytic.zarr --by month --against out/ewma.zarr").out
    assert "2021-04" in split
    assert "±" in split


@pytest.mark.slow
def test_other_settings_or_data_are_refused(command):
    write_prices()
    assert command(f"{LINE} --models ewma").status == 0
    assert [path.name for path in Path("out").glob("*.zarr")] == ["ewma.zarr"]
    assert "differs in seed" in command(f"{LINE} --seed 1").err
    write_prices(seed=1)
    assert "differs in the input" in command(LINE).err


@pytest.mark.parametrize("flags", ["--models garch", "--train-until 2030-01-01", "--tune-until 2021-05-24"])
def test_bad_settings_leave_nothing_behind(command, flags):
    write_prices()
    assert command(f"{LINE} {flags}").status == 2
    assert not Path("out").exists()


@pytest.mark.slow
def test_without_arch_its_row_is_left_out_unless_asked_for(command, monkeypatch):
    write_prices()
    monkeypatch.setitem(sys.modules, "arch", None)
    refused = command(f"{LINE} --models ewma,garch-dcc")
    assert refused.status == 2
    assert "sgdlm[garch]" in refused.err
    assert not Path("out").exists()
    monkeypatch.setattr(study, "MODELS", {name: study.MODELS[name] for name in ("ewma-t", "garch-dcc")})
    done = command(LINE)
    assert done.status == 0, done.err
    assert "sgdlm[garch]" in done.err
    assert [path.name for path in Path("out").glob("*.zarr")] == ["ewma-t.zarr"]


def test_the_papers_settings_load():
    config = StudyConfig.from_toml(Path(__file__).parents[2] / "pipelines/paper-study.toml")
    assert config.train_until < config.tune_until < config.until
