import re
from datetime import date
from pathlib import Path

import pytest

from sgdlm import Config, InputError
from sgdlm.model.constants import Constants
from sgdlm.runs.settings import with_preset


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [
        ({"horizn": 2}, "'horizn'. Did you mean 'horizon'"),
        ({"zzz": 2}, "Choose from preset"),
        ({"series_discounts": {"GE": {"betta": 0.9}}}, "GE.betta'. Did you mean 'beta'"),
        ({"series_discounts": {"GE": {"beta": 0}}}, "series_discounts.GE.beta = 0"),
        ({"beta": 1.01}, "beta = 1.01"),
        ({"parents": "-1"}, "parents = '-1'.*greater than or equal to 0"),
        ({"parents": "2.5"}, "parents = '2.5'.*integer"),
        ({"parents": {"A": "B"}}, "parents.A = 'B'.*list"),
        ({"evolution": [[1, 0]]}, "square"),
        ({"evolution": []}, "square"),
        ({"evolution": [[float("nan")]]}, "finite"),
        ({"aggregates": {"market": {"A": float("inf")}}}, "finite"),
        ({"draws": 99}, "draws = 99"),
        ({"seed": 2**32}, "seed"),
        ({"horizon": 0}, "horizon"),
        ({"recouple": "exact"}, "'importance', 'analytic' or 'none'"),
        ({"until": "31/12/2003"}, "until = '31/12/2003'"),
        ({"train_until": "2005-01-01", "forecast_from": "2004-01-01"}, "before train_until"),
    ],
)
def test_a_bad_setting_gets_one_line(settings, complaint):
    with pytest.raises(InputError, match=complaint) as refusal:
        Config(**settings)
    assert "\n" not in str(refusal.value)


@pytest.mark.parametrize(
    ("given", "parsed"), [("3", 3), (0, 0), ("3.csv", Path("3.csv")), ({"A": ["B"]}, {"A": ["B"]})]
)
def test_parents_take_three_forms_and_survive_json(given, parsed):
    config = Config(parents=given, until="2020-01-02")
    assert config.parents == parsed
    assert Config(**config.model_dump(mode="json")).model_dump() == config.model_dump()


def test_a_preset_fills_only_the_gaps():
    config = with_preset(Config(preset="paper", beta=0.9))
    assert (config.delta_phi, config.delta_gamma, config.beta) == (0.98, 0.99, 0.9)
    assert (config.parent_rule, config.priors) == ("regression", "paper")
    assert (with_preset(Config()).parent_rule, with_preset(Config()).priors) == ("correlation", "scaled")


def test_overrides_win_and_only_the_files_paths_are_relative_to_it(tmp_path):
    file = tmp_path / "settings.toml"
    file.write_text('until = 2020-01-02\nseed = 1\nparents = "graph.csv"\npredictors = "x.csv"')
    config = Config.from_toml(file, seed=2, predictors="y.csv")
    assert config.model_dump(exclude_unset=True) == {
        "until": date(2020, 1, 2),
        "seed": 2,
        "parents": tmp_path / "graph.csv",
        "predictors": Path("y.csv"),
    }


@pytest.mark.parametrize(
    ("text", "complaint"), [(None, "cannot read"), ("a =", "TOML"), ("sed = 1", "'seed'")]
)
def test_a_bad_file_is_named(tmp_path, text, complaint):
    file = tmp_path / "settings.toml"
    if text:
        file.write_text(text)
    with pytest.raises(InputError, match=f"settings.toml: .*{complaint}"):
        Config.from_toml(file)


def test_the_manual_gives_every_constant_of_the_model():
    page = (Path(__file__).parents[1] / "docs/method/default-model.md").read_text(encoding="utf-8")
    listed = re.findall(r"`(\w+)` = ([\d.]+)", page.split("## Constants")[1].split("###")[0])
    assert {name: float(value) for name, value in listed} == Constants()._asdict()


def test_every_setting_is_described_and_documented():
    page = (Path(__file__).parents[1] / "docs/reference/settings.md").read_text(encoding="utf-8")
    first_cells = "".join(re.findall(r"^\|([^|]*)", page, flags=re.MULTILINE))
    assert sorted(re.findall(r"`(\w+)`", first_cells)) == sorted(Config.model_fields)
    assert all(field.description for field in Config.model_fields.values())
