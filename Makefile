PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed

.PHONY: demo test test-slow lint bench

demo: $(INSTALLED)
	$(BIN)/sgdlm demo

test: $(INSTALLED)
	$(BIN)/pytest -n auto -m "not slow"

# One at a time: each of these uses every core itself.
test-slow: $(INSTALLED)
	$(BIN)/pytest -m slow

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(INSTALLED)
	$(BIN)/python -m benchmarks

$(INSTALLED): pyproject.toml tests/cluster/requirements.txt
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet -e ".[dev]"
	$(BIN)/python -m pip install --quiet --upgrade --no-deps --target .venv/cluster-tools -r tests/cluster/requirements.txt
	touch $@
