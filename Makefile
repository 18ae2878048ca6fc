PYTHON ?= python3
FILE ?= examples/baskets.svm
OUT ?= sig.parquet
CUDA ?= 12
BIN := .venv/bin

.PHONY: run test lint gpu-report

run: .venv/installed-base
	$(BIN)/gpuoph hash "$(FILE)" -o "$(OUT)"

test: .venv/installed-dev
	$(BIN)/python -m pytest -n 2 --dist worksteal

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

gpu-report: .venv/installed-cuda$(CUDA)
	{ $(BIN)/gpuoph doctor && $(BIN)/python benchmarks/schemes.py --backend cuda --backend cpu; } 2>&1 | tee gpu-report.txt

$(BIN)/pip:
	$(PYTHON) -c 'import sys; sys.exit("gpuoph needs Python 3.11 or later: set PYTHON=" * (sys.version_info < (3, 11)) or 0)'
	$(PYTHON) -m venv .venv

.PRECIOUS: .venv/installed-%
.venv/installed-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable ".$(if $(filter base,$*),,[$*])"
	touch $@
