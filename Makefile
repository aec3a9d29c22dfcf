PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
CORE := tests/core tests/models tests/io tests/filters/test_grid.py tests/filters/test_kalman.py \
	tests/batching/test_running.py tests/verbs/test_fit.py tests/verbs/test_sample.py tests/forecasting/test_forecasts.py

.PHONY: demo test test-core test-slow lint benchmark benchmark-scale

demo: $(VENV)/.core
	$(BIN)/jaxvol backtest --models sv,sv-t,garch,garch-t --window 500 --steps 251

test: $(VENV)/.test
	$(BIN)/pytest -n 2 --dist loadfile

test-core: $(VENV)/.test
	$(BIN)/pytest -n 2 --dist loadfile $(CORE)

test-slow: $(VENV)/.test
	$(BIN)/pytest -n 2 --dist loadfile -m slow

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark: $(VENV)/.peers
	$(BIN)/python scripts/benchmark.py

benchmark-scale: $(VENV)/.core
	$(BIN)/python scripts/benchmark_scale.py

$(VENV)/.core: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.test $(VENV)/.lint $(VENV)/.peers: $(VENV)/.%: $(VENV)/.core
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@
