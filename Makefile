PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: run test lint docs notebooks experiments benchmarks

run: $(VENV)/.has-core
	$(BIN)/siita evaluate

test: $(VENV)/.has-test
	$(BIN)/pytest -q -n 2 --dist loadfile --no-loadscope-reorder

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.has-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs build/docs

notebooks: $(VENV)/.has-test
	$(BIN)/jupyter execute --inplace docs/*.ipynb
	rm -rf docs/results

experiments: $(VENV)/.has-core
	$(BIN)/python launch.py --experiment=all

benchmarks: $(VENV)/.has-benchmarks
	$(BIN)/python launch.py --benchmark=all --out=results/benchmarks

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".$(if $(filter core,$*),,[$*])"
	touch $@
