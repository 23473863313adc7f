PYTHON ?= python3
# The oldest releases of the dependencies have no wheels for a later Python.
LOWEST_PYTHON ?= python3.11
BIN := .venv/bin
# Many processes start, and without cached bytecode each would compile SciPy anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-lowest lint bench frameworks campaign tears soak failures systemd

demo: .venv/.has-base
	$(BIN)/netdmpc demo

# Three workers on two cores, since those that test the network often wait.
test: .venv/.has-test
test-lowest: .venv-lowest/.has-test
test test-lowest:
	$(<D)/bin/pytest --numprocesses 3 --dist worksteal -m 'not realtime'
	$(<D)/bin/pytest -m realtime

tears: .venv/.has-test
	$(BIN)/pytest tests/runs/test_power_cuts.py --tears 500 --timeout 0

# As root, on Debian, with debootstrap, qemu-system-x86 and qemu-user.
systemd: .venv/.has-base
	tests/deploy/booted/image.sh build/systemd $(BIN)/python
	tests/deploy/booted/boot.sh build/systemd

soak: .venv/.has-bench
	$(BIN)/python -m benchmarks.soak --every 2000
	$(BIN)/python -m benchmarks.soak --sites --steps 1000 --every 50 --period 0.2 --seed 1
	$(BIN)/python -m benchmarks.year

failures: .venv/.has-bench
	$(BIN)/python -m benchmarks.sites
	$(BIN)/python -m benchmarks.upgrade

lint: .venv/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.has-bench
	$(BIN)/python -m benchmarks.loops
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.latency

frameworks: .venv/.has-frameworks
	$(BIN)/python -m benchmarks.frameworks

campaign: .venv/.has-bench
	$(BIN)/python -m benchmarks.campaign --jobs 2
	$(BIN)/python -m benchmarks.campaign --jobs 2 --metric overlap --max-iterations 2000
	$(BIN)/python -m benchmarks.economic
	$(BIN)/python -m benchmarks.economic --metric overlap

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.has-base: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/.has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --editable '.[$*]'
	touch $@

.venv-lowest/.has-test: pyproject.toml .ci/lowest.py
	$(LOWEST_PYTHON) -m venv --clear $(@D)
	$(@D)/bin/python .ci/lowest.py > $(@D)/floors.txt
	$(@D)/bin/pip install --quiet --no-compile --constraint $(@D)/floors.txt --editable '.[test]'
	touch $@
