PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint notebooks validate clean

demo: .venv/installed
	$(BIN)/realize fit data/synthetic_cable.s2p -o build/synthetic_cable.json

# The tests use small matrices, so processes beat BLAS threads.
test: .venv/installed
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Copies are run, so the notebooks stay without outputs and what they write stays in build/.
notebooks: .venv/installed
	mkdir -p build/notebooks
	cp notebooks/*.ipynb build/notebooks
	PATH="$(abspath $(BIN)):$$PATH" OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 \
		$(BIN)/jupyter-execute --inplace --timeout=600 $(addprefix build/,$(wildcard notebooks/*.ipynb))

# The parts of validation/ that take seconds. Each fails if it misses a published figure.
validate: export OMP_NUM_THREADS = 1
validate: export OPENBLAS_NUM_THREADS = 1
validate: .venv/installed
	$(BIN)/python validation/thesis_interpolation.py
	$(BIN)/python validation/stability_oracles.py 100
	$(BIN)/python validation/scaled_verdicts.py 20 100
	$(BIN)/python validation/nonlinear_pendulum.py hybrid
ifdef REALIZE_MEASUREMENTS
	$(BIN)/python validation/time_records.py measured
	$(BIN)/python validation/greybox_tclab.py
	$(BIN)/python validation/passivity.py coax_40ghz.s2p
endif

.venv/installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "realize needs Python 3.11 or newer: run make PYTHON=/path/to/python")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[dev]'
	mkdir -p build
	touch $@

clean:
	rm -rf .venv build dist
