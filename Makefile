PYTHON ?= python3
VENV ?= .venv
WORKERS ?= 2
BIN := $(VENV)/bin
OLDEST ?= .venv-oldest
CORE := tests/core tests/models tests/io tests/filters/grid/test_filter.py tests/filters/kalman/test_kalman.py \
	tests/batching/test_running.py tests/verbs/test_fit.py tests/verbs/test_sample.py tests/forecasting/test_forecasts.py

.PHONY: demo test test-core test-oldest test-slow lint benchmark benchmark-scale

demo: $(VENV)/.core
	$(BIN)/jaxvol backtest --models sv,sv-t,garch,garch-t --window 500 --steps 251

test: $(VENV)/.test
	$(BIN)/pytest -n $(WORKERS) --dist loadfile

test-core: $(VENV)/.test
	$(BIN)/pytest -n $(WORKERS) --dist loadfile $(CORE)

# The command line, plots and saved files lean on libraries that the core tests hardly touch.
test-oldest: $(OLDEST)/.oldest
	$(OLDEST)/bin/pytest -n $(WORKERS) --dist loadfile $(CORE) tests/cli tests/reporting/test_plots.py tests/results/test_saving.py

test-slow: $(VENV)/.test
	$(BIN)/pytest -n $(WORKERS) --dist loadfile -m slow

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark: $(VENV)/.peers
	$(BIN)/python scripts/benchmarks/univariate.py

benchmark-scale: $(VENV)/.core
	$(BIN)/python scripts/benchmarks/scale.py

$(VENV)/.core: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	touch $@

$(OLDEST)/.oldest: pyproject.toml scripts/lower_bounds.py
	$(PYTHON) -m venv --clear $(OLDEST)
	$(OLDEST)/bin/python scripts/lower_bounds.py > $(OLDEST)/constraints.txt
	$(OLDEST)/bin/pip install --quiet --constraint $(OLDEST)/constraints.txt --editable '.[test]'
	touch $@

$(VENV)/.test $(VENV)/.lint $(VENV)/.peers: $(VENV)/.%: $(VENV)/.core
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@
