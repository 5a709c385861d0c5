# Each target sets up what it needs in a virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint

demo: $(VENV)/with-scip
	$(BIN)/pmpc run paper-ieee39 --out results/demo
	$(BIN)/pmpc gap paper-ieee39 --samples 5 --out results/demo-gap

# With SLOW=1, also the full-size runs, the installs and the benchmark scripts.
test: $(VENV)/with-dev $(if $(SLOW),$(VENV)/with-benchmarks)
	$(BIN)/pytest -rs -n 2 --dist worksteal $(if $(SLOW),,-m "not slow") $(ARGS)

# mypy does not know that models/ and cases/ install inside pmpc, so it reads a copy laid out so.
lint: $(VENV)/with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build/typed && mkdir -p build/typed
	cp -r pmpc benchmarks/*.py build/typed && cp -r models cases build/typed/pmpc
	cd build/typed && $(abspath $(BIN))/mypy --config-file ../../pyproject.toml \
		--cache-dir ../../.mypy_cache .

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/with-%: setup.cfg | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable ".[$*]"
	touch $@
