PYTHON ?= python3
BIN := .venv/bin
# Many processes start, and without cached bytecode each would compile SciPy anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint bench

demo: .venv/.has-base
	$(BIN)/netdmpc demo

test: .venv/.has-test
	$(BIN)/pytest --numprocesses 2 --dist worksteal -m 'not realtime'
	$(BIN)/pytest -m realtime

lint: .venv/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.has-bench
	$(BIN)/python -m benchmarks.speed

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.has-base: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/.has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --editable '.[$*]'
	touch $@
