PYTHON ?= python3
BIN := .venv/bin

.PHONY: figures test test-slow lint bench docs

figures: .venv/.base
	$(BIN)/python -m experiments

# The tests run side by side, so each keeps its linear algebra to one thread.
test: .venv/.dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto -m "not slow"

test-slow: .venv/.dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto -m slow

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/.bench
	$(BIN)/python -m experiments.benchmarks

# Warnings are errors. The site is built afresh, so that none hides in a page that has not changed.
docs: .venv/.docs
	rm -rf site
	$(BIN)/python -m sphinx -q -W --keep-going -c docs -d build/doctrees -E . site

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.base: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

.venv/.%: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install -q -e '.[$*]'
	touch $@
