PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/pytest -n auto --dist worksteal
PRODUCT := .venv/.product
INSTALLED := .venv/.installed
# CUDA 13 needs driver 580, and a card of sm_75 or later.
CUDA_MAJOR ?= $(shell nvidia-smi --query-gpu=driver_version,compute_cap --format=csv,noheader 2>/dev/null \
	| awk -F, '$$1 + 0 < 580 || $$2 + 0 < 7.5 { old = 1 } END { print old ? 12 : 13 }')
GPU_CHECK = -m benchmarks.gpu_check $(STEPS) $(if $(PRICES),--prices "$(PRICES)") $(if $(OUT),--out "$(OUT)") $(OPTIONS)

# The tests start many processes, and without cached bytecode each would compile its imports again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo install test test-slow test-all lint bench gpu-check

demo: $(PRODUCT)
	$(BIN)/sgdlm demo

install: $(INSTALLED)

test: $(INSTALLED)
	$(PYTEST) -m "not slow and not exhaustive"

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

gpu-check:
ifdef GPU_PYTHON
	$(GPU_PYTHON) $(GPU_CHECK)
else
	@nvidia-smi -L || { echo "FAILED: nvidia-smi finds no GPU, so nothing was checked."; exit 1; }
	@$(MAKE) --no-print-directory .venv/cuda$(CUDA_MAJOR)/.ready
	.venv/cuda$(CUDA_MAJOR)/bin/python $(GPU_CHECK)
endif

# An environment apart: Dask-CUDA pins Dask, and the two builds of CuPy overwrite each other.
.venv/cuda%/.ready: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet -e ".[cuda$*]" pytest
	touch $@

$(BIN)/pip:
	$(PYTHON) -m venv .venv

$(PRODUCT): pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet -e .
	touch $@

$(INSTALLED): pyproject.toml tests/cluster/requirements.txt | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --no-compile -e ".[dev]"
	$(BIN)/python -m pip install --quiet --no-compile --upgrade --no-deps --target .venv/cluster-tools -r tests/cluster/requirements.txt
	touch $@ $(PRODUCT)
