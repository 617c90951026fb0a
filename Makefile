PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
export MPLBACKEND := Agg

.PHONY: demo test released lint docs bench calibration

demo: $(VENV)/.has-explore
	$(BIN)/python examples/demo.py

# The workers fill the cores already, so BLAS threads would only wait for each other.
test: $(VENV)/.has-dev
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal

# For a part of it: make released TOPICS="lazy weights"
released: $(VENV)/.has-dev
	$(BIN)/python -m tests.released $(TOPICS)

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.has-dev
	$(BIN)/sphinx-build -q -E -W --keep-going docs docs/_build/html

bench: $(VENV)/.has-dev
	$(BIN)/python examples/benchmark/defaults.py
	$(BIN)/python examples/benchmark/speed.py
	$(BIN)/python examples/benchmark/fields.py
	$(BIN)/python examples/benchmark/eofs_speed.py
	$(BIN)/python examples/benchmark/regress.py
	$(BIN)/python examples/benchmark/scale.py
	$(BIN)/python examples/benchmark/page.py
	$(BIN)/python examples/benchmark/hotspots.py

calibration: $(VENV)/.has-dev
	$(BIN)/python examples/calibration.py

# Installs the package with the extra that the target's name ends in.
$(VENV)/.has-%: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
