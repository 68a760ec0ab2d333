PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# For `make versions`: the tests to run, the Python at each end, and where the packages go.
TESTS ?= -n 2 --dist loadfile
PYTHON_lowest ?= 3.11
# Python 3.11 cannot install the newest JAX, so this is the latest Python here, in pyenv too.
PYTHON_newest ?= $(or $(shell for p in $$(ls -d "$$(pyenv root 2>/dev/null)"/versions/3.*/bin/python \
	2>/dev/null | sort -rV) python3.14 python3.13 python3.12; do \
	$$p -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null && echo $$p && break; \
	done),$(PYTHON))
ENDS ?= $(VENV)-versions
UV = $(ENDS)/uv/bin/uv
SPHINX = $(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --conf-dir docs

.PHONY: demo lint test test-slow test-optimised test-all docs docs-check wheel-check bench versions lowest newest

demo: $(VENV)/.base
	$(BIN)/jaxtrials demo

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy

test: lint
	$(BIN)/pytest -q -n 2 --dist loadfile

test-slow: $(VENV)/.dev
	$(BIN)/pytest -q -n 2 --dist loadfile -m slow

# Each model's fit and bootstrap, and the reference cases, compiled as they are for users.
test-optimised: $(VENV)/.dev
	JAXTRIALS_TEST_OPTIMISED=1 $(BIN)/pytest -q -n 2 --dist loadfile -m "" \
		tests/engine/test_conformance.py tests/assured/test_reference_cases.py \
		-k "every_shortcut or bootstrap_agrees or test_reference_cases"

test-all: test test-slow test-optimised

docs: $(VENV)/.docs
	$(SPHINX) --doctree-dir build/doctrees . build/site
	@echo "Open build/site/index.html"

# The same, without running the notebooks, which the tests do.
docs-check: $(VENV)/.docs
	$(SPHINX) --define nb_execution_mode=off . build/site-check

# The wheel works with only the dependencies that it declares, and away from this folder.
wheel-check: | $(BIN)/python
	set -e; away=$$(mktemp -d); trap 'rm -rf "$$away"' EXIT; unset PYTHONPATH; \
	$(BIN)/python -m pip wheel --quiet --no-deps --wheel-dir "$$away" .; \
	$(BIN)/python -m venv --without-pip "$$away/venv"; \
	$(BIN)/python -m pip --python "$$away/venv" install --quiet --no-compile "$$away"/*.whl; \
	cd "$$away"; export XDG_CACHE_HOME="$$away/cache"; \
	venv/bin/jaxtrials demo --save trial.xlsx; \
	venv/bin/jaxtrials analyze trial.xlsx --x screening --y followup --above 145 \
		--report report.html > /dev/null; \
	test -s report.html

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
	$(ENDS)/$@/bin/python -m pytest -q $(TESTS); status=$$?; $(ENDS)/$@/bin/python -c \
		'import jax, sys; print("Tested JAX", jax.__version__, "on Python", sys.version.split()[0])'; \
		exit $$status

$(UV):
	$(PYTHON) -m venv $(ENDS)/uv
	$(ENDS)/uv/bin/python -m pip install --quiet uv

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.dev $(VENV)/.docs $(VENV)/.bench: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@
