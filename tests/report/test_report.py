import json
import shutil

import numpy as np
import pytest
from markupsafe import escape
from playwright.sync_api import sync_playwright

import sgdlm
from sgdlm.cli import main
from sgdlm.evaluation.baselines.ewma import HeavyEwma
from sgdlm.evaluation.study.simulated_market import simulate_market
from sgdlm.report import write_report
from sgdlm.report.baseline import ewma_beside, gains_over

NAMES = ["<img src=x>", r"$\x{$", "A&B</td>", "日経", "LONG" * 30]


def make_store(path, names=("A", "B"), days=150, delisted=False, **settings):
    returns = np.log(simulate_market(len(names), days).to_pandas()).diff().dropna()
    returns.columns = list(names)
    if delisted:
        returns.iloc[75:, 0] = np.nan
    small = {"parents": 1, "draws": 200, "importance_draws": 200, "train_until": returns.index[60].date()}
    return sgdlm.run(returns, path, sgdlm.Config(**small | settings))


def report_of(source):
    write_report(source, source.with_suffix(".html"))
    return source.with_suffix(".html").read_text()


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report") / "study"
    make_store(folder / "none.zarr", NAMES, recouple="none")
    days = make_store(folder / "importance.zarr", NAMES).indexes["time"].strftime("%Y-%m-%d")
    labels = {"none": "<b>None</b>", "importance": "IS-VB", "wdlm": "Not run yet"}
    models = {name: {"label": label, "store": f"{name}.zarr"} for name, label in labels.items()}
    periods = {"test_from": days[10], "test_until": days[-3]}
    (folder / "study.json").write_text(json.dumps({"models": models, "periods": periods}))
    return folder


@pytest.mark.slow
def test_a_study_is_scored_on_its_test_days_beside_the_published_figures(study):
    page = report_of(study)
    start, until = json.loads((study / "study.json").read_text())["periods"].values()
    scores = sgdlm.evaluate(study / "none.zarr", start=start, until=until)
    cells = "".join(f"<td>{100 * share:.1f}</td>" for share in scores.coverage.values[0])
    assert f"&lt;b&gt;None&lt;/b&gt;</th>{cells}" in page
    assert f"scored from {start} to {until}" in page
    assert "Published: no IS-VB</th><td>99.1" in page
    assert "Published: WDLM" not in page
    assert "staleness" not in page
    assert all(escape(name) in page for name in NAMES)
    assert NAMES[0] not in page


@pytest.mark.slow
def test_a_store_leads_with_verdict_health_and_tomorrow(tmp_path):
    store = make_store(tmp_path / "f.zarr", "ABC", delisted=True, horizon=2)
    assert main(["report", str(tmp_path / "f.zarr"), "--out", str(tmp_path / "new/r.html")]) == 0
    page = (tmp_path / "new/r.html").read_text()
    order = ["The 95% intervals are", "Needs attention", "<h2>Tomorrow", "<h2>Calibration", "<h2>Parents"]
    assert sorted(order, key=page.index) == order
    last = store.isel(time=-1, horizon=0).sel(series="B")
    assert f"<td>{100 * last.forecast_sd.item():.2f}</td>" in page
    assert "A (delisted" in page or "A (missing" in page
    assert "SGDLM, day 2" in page
    assert "less that of the heavy-tailed EWMA" in page
    assert "the study&#39;s ewma-t" in page


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ({"days": 63}, "nothing to score"),
        ({"days": 64}, "Days scored so far: 1."),
        ({"days": 70, "forecast_from": "2030-01-01"}, "No forecast was issued"),
    ],
)
@pytest.mark.filterwarnings("ignore:forecast_from .* no forecast yet")
def test_one_series_without_parents_and_with_little_history(tmp_path, settings, said):
    make_store(tmp_path / "f.zarr", "A", parents=0, **settings)
    page = report_of(tmp_path / "f.zarr")
    assert said in page
    assert "<h2>Parents" not in page


def test_the_baseline_of_a_store_knows_only_earlier_days():
    store = make_store(None, "ABC")
    model, baseline = HeavyEwma.blank(), ewma_beside(store)
    for returns in store.observed.values[:-1]:
        model = model.after(returns)
    everyone = np.ones(3, dtype=bool)
    expected = model.whitened(everyone).log_density(store.observed.values[-1], everyone)
    assert baseline.log_score.values[-1] == pytest.approx(expected)
    gain = gains_over("ewma", {"ours": store, "ewma": baseline})["ours"]
    assert gain.mean == pytest.approx((store.log_score - baseline.log_score).mean().item())


def test_bad_sources_and_targets_are_refused(tmp_path):
    with pytest.raises(sgdlm.InputError, match=r"ends in \.html"):
        write_report(tmp_path, tmp_path / "prices.csv")
    (tmp_path / "study.json").write_text("{}")
    with pytest.raises(sgdlm.InputError, match="damaged"):
        write_report(tmp_path, tmp_path / "r.html")


@pytest.mark.slow
def test_a_browser_shows_the_page_without_errors_requests_or_overflow(study):
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("needs Chromium on PATH")
    assert len(report_of(study)) < 10e6
    address, complaints, requests = study.with_suffix(".html").as_uri(), [], []
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium).new_page()
        page.on("console", lambda message: complaints.append(message.text))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(address)
        page.evaluate("document.querySelectorAll('details').forEach(part => part.open = true)")
        for width in (1280, 360):
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
        assert set(NAMES) <= set(page.locator("th").all_inner_texts())
    assert complaints == []
    assert [url for url in requests if not url.startswith("data:")] == [address]
