PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# For `make versions`: the tests to run, the Python at each end, and where the packages go.
TESTS ?= -n 2 --dist loadfile
PYTHON_lowest ?= 3.11
PYTHON_newest ?= $(PYTHON)
ENDS ?= $(VENV)-versions
UV = $(ENDS)/uv/bin/uv

.PHONY: demo test bench versions lowest newest

demo: $(VENV)/.base
	$(BIN)/jaxtrials demo

test: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy
	$(BIN)/pytest -q -n 2 --dist loadfile

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks.speed

# The tests with each dependency at its lower bound, and then at its newest release. What they
# depend on in turn, such as click, and what only the tests use, such as polars, is the newest.
versions: lowest newest

lowest: RESOLUTION = lowest-direct
newest: RESOLUTION = highest
lowest newest: $(UV)
	$(UV) venv --quiet --clear --python $(PYTHON_$@) $(ENDS)/$@
	$(UV) pip compile --quiet --python $(ENDS)/$@ --resolution $(RESOLUTION) --extra files \
		pyproject.toml > $(ENDS)/$@.txt
	$(UV) pip install --python $(ENDS)/$@ --constraints $(ENDS)/$@.txt --editable ".[dev]"
	$(ENDS)/$@/bin/python -m pytest -q $(TESTS)

$(UV):
	$(PYTHON) -m venv $(ENDS)/uv
	$(ENDS)/uv/bin/python -m pip install --quiet uv

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.dev $(VENV)/.bench: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
