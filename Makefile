PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/pytest -n auto --dist worksteal
PRODUCT := .venv/.product
INSTALLED := .venv/.installed

.PHONY: demo test test-slow test-all lint bench

demo: $(PRODUCT)
	$(BIN)/sgdlm demo

test: $(INSTALLED)
	$(PYTEST) -m "not slow"

test-slow: $(INSTALLED)
	$(PYTEST) -m "slow and not exhaustive"

test-all: $(INSTALLED)
	$(PYTEST)

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(INSTALLED)
	$(BIN)/python -m benchmarks

$(BIN)/pip:
	$(PYTHON) -m venv .venv

$(PRODUCT): pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet -e .
	touch $@

$(INSTALLED): pyproject.toml tests/cluster/requirements.txt | $(BIN)/pip
	$(BIN)/python -m pip install --quiet -e ".[dev]"
	$(BIN)/python -m pip install --quiet --upgrade --no-deps --target .venv/cluster-tools -r tests/cluster/requirements.txt
	touch $@ $(PRODUCT)
