"""Every command and snippet in the manual runs, page by page and in order, on a small simulated market."""

import re
import shlex
import shutil
import subprocess
import tomllib
from importlib import import_module
from pathlib import Path

import exchange_calendars
import matplotlib.pyplot as plt
import pandas as pd
import pytest

import sgdlm
from benchmarks.__main__ import NAMES as BENCHMARKS
from sgdlm.cli import demo, main
from sgdlm.evaluation.study.simulated_market import simulate_market
from tests.surface import COMMANDS

ROOT = Path(__file__).parents[1]
PAGES = ["README.md", "CHANGELOG.md", "CONTRIBUTING.md", "data/README.md", "cluster/README.md"]
PAGES += sorted(path.relative_to(ROOT).as_posix() for path in (ROOT / "docs").rglob("*.md"))

# Commands that are not run, by pattern. Those of sgdlm are still parsed.
NOT_RUN = {
    r"^make ": "it runs these tests; its targets are checked below",
    r"^(python3 -m venv|\. \.venv/|pip install)": "needs a package index; test_install.py installs a copy",
    r"^python data/download\.py": "needs Yahoo; tests/data runs it against a stand-in",
    r"^python -m benchmarks": "takes minutes; its names are checked below",
    r"--device cuda|^cluster/gpu-machine\.sh|^dask cuda ": "needs a GPU; tests/cluster parses the last two",
    r"^(cluster/make-certificates|export DASK_CONFIG|dask )|--scheduler": "tests/cluster runs it, with TLS",
    r"^(docker|export SGDLM_TLS|kubectl|sbatch)": "needs that platform; tests/cluster checks the files",
    r"paper-study\.toml|sp500\.csv|default\.zarr": "needs prices from 2000 to 2013; see tests/reference",
}
# Added to keep a command small, or independent of today's date. The manual's own flags come later, and win.
FEW_DRAWS = "--draws 200 --importance-draws 200 --threads 1"
ADDED = {
    "run": FEW_DRAWS,
    "study": f"{FEW_DRAWS} --parents 1 --train-until 2024-01-23 --tune-until 2024-02-06 --until 2024-02-13",
    "status": "--max-age 100000",
    "volatility": "--particles 100 --draws 10 --warmup 10 --chains 1 --threads 1",
}
# What a page takes for granted.
STORE = "sgdlm run prices.csv --store forecasts.zarr --forecast-from 2024-02-28"
GIVEN = {f"docs/guides/{name}.md": [STORE] for name in ("risk", "what-if", "evaluation")}
GIVEN[QUERIES := "docs/guides/queries.md"] = ["sgdlm demo"]


def read(page):
    return (ROOT / page).read_text(encoding="utf-8")


def blocks(page):
    """Each fenced block's language, the file that it stands for if any, and its text."""
    return re.findall(r"^```(\w*) ?(\S*)\n(.*?)^```$", read(page), re.DOTALL | re.MULTILINE)


def prose(page):
    return re.sub(r"^```.*?^```$", "", read(page), flags=re.DOTALL | re.MULTILINE)


def command_lines(text):
    return [re.sub(r"\s+#.*", "", line) for line in text.replace("\\\n", "").splitlines() if line]


def with_short_chains(code):
    def shorten(call):
        return f"{call[1]}{re.sub(r', draws=[0-9_]+', '', call[2])}, draws=10, warmup=5)"

    return re.sub(r"(\.(?:pmmh|pimh|refit)\()([^()\n]*)\)", shorten, code)


class Reader:
    """Follows a page in the current folder. Each `sgdlm run` finds one more day of prices."""

    def __init__(self):
        days = exchange_calendars.get_calendar("XNYS", start="2023-11-15", end="2024-03-28").sessions
        prices = simulate_market(4, len(days)).to_pandas().set_axis(days)
        self.prices, self.days = prices.set_axis(["AAPL", "GE", "MCD", "SPX"], axis=1), len(days) - 8
        self.variables = {}
        self.prices.to_csv("corrected.csv")
        self.deliver()

    def deliver(self):
        self.days += 1
        self.prices[: self.days].to_csv("prices.csv", index_label="date")

    def type(self, line):
        program, *words = shlex.split(line)
        if any(re.search(pattern, line) for pattern in NOT_RUN):
            if program == "sgdlm":
                COMMANDS[words[0]].make_context(words[0], words[1:])
        elif program == "sgdlm":
            if words[0] == "run":
                self.deliver()
            assert main([words[0], *ADDED.get(words[0], "").split(), *words[1:]]) == 0, line
        else:
            assert program == "mv", f"run this, or give a reason in NOT_RUN: {line}"
            subprocess.run(line, shell=True, check=True)

    def follow(self, page):
        for line in GIVEN.get(page, []):
            self.type(line)
        for language, file, text in blocks(page):
            if file:
                Path(file).write_text(text, encoding="utf-8")
            if language == "sh":
                for line in command_lines(text):
                    self.type(line)
            elif language == "python":
                exec(compile(with_short_chains(text), page, "exec"), self.variables)
            elif language == "toml":
                sgdlm.Config(**tomllib.loads(text))
            else:
                assert language in ("csv", "text"), f"say which language this is: {text}"


@pytest.fixture
def reader(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for folder in ("examples", "pipelines", "data"):
        shutil.copytree(ROOT / folder, folder)
    for name, size in {"SERIES": 4, "DAYS": 80, "TRAINING_DAYS": 65}.items():
        monkeypatch.setattr(demo, name, size)
    yield Reader()
    plt.close("all")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the draws of .* cannot be trusted yet")  # They are cut short here.
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page) and page != QUERIES])
def test_the_page_runs(reader, page):
    reader.follow(page)


@pytest.mark.slow
def test_the_queries_run_and_join_each_forecast_to_the_next_day(reader):
    reader.follow(QUERIES)
    made = reader.variables
    store = made["forecasts"]
    mean, sd = store.forecast_mean.values[:-1, 0], store.forecast_sd.values[:-1, 0]
    misses = abs(store.observed.values[1:] - mean) / sd
    day, column = divmod(misses.argmax(), store.sizes["series"])
    worst = store.time.values[day + 1], store.series.values[column]
    assert made["worst"].index[0] == worst
    assert pd.read_parquet("forecasts.parquet").loc[worst, "forecast_sd"] == store.forecast_sd[day, 0, column]
    assert (made["band"].diff("probability") > 0).all()
    assert made["cross_section"].forecast_sd[0] == made["wide"].iloc[-1].max()


@pytest.mark.parametrize("page", PAGES)
def test_the_commands_that_are_mentioned_exist(page):
    lines = [line for language, _, text in blocks(page) if language == "sh" for line in command_lines(text)]
    targets = re.findall(r"^([\w-]+):", read("Makefile"), re.MULTILINE)
    for line in lines + re.findall(r"`([^`]+)`", prose(page)):
        match line.split():
            case ["make", target, *_]:
                assert target in targets
            case ["python", "-m", "benchmarks", name, *_] if name.islower() and name.isalpha():
                assert name in BENCHMARKS
            case ["python", "-m", module, *_]:
                import_module(module)
            case ["sgdlm", name, *words] if name.isalpha() and name.islower():
                flags = {flag for each in COMMANDS[name].params for flag in each.opts}
                assert {word for word in words if word.startswith("--")} <= flags, line


@pytest.mark.parametrize("page", PAGES)
def test_the_links_resolve(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
        target = Path(page).parent / path if path else page
        assert (ROOT / target).exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", prose(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]


def test_the_readme_links_to_every_page():
    assert [page for page in PAGES if page.startswith("docs/") and f"({page})" not in read("README.md")] == []
