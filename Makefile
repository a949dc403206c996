PYTHON ?= python3
BIN := .venv/bin
# Without cached bytecode, every process that a test starts would compile torch anew.
unexport PYTHONDONTWRITEBYTECODE
# Two test processes fill the cores, and NumPy's and torch's own threads would slow them.
PYTEST := OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist worksteal
SOURCES := torchpeps tests scripts benchmarks notebooks docs/site setup.py

.PHONY: demo test test-slow validate lint docs bench

demo: .venv/installed
	$(BIN)/python scripts/dispersion.py --model heisenberg --D 2 --accuracy 0.005 --pairing auto --points 200 --out runs/demo

test: .venv/installed-dev
	$(PYTEST) -m "not slow and not validation"

test-slow: .venv/installed-dev
	$(PYTEST) -m "slow and not validation"

validate: .venv/installed-dev
	$(PYTEST) -m validation

lint: .venv/installed-dev
	$(BIN)/ruff check $(SOURCES)
	$(BIN)/ruff format --check $(SOURCES)
	$(BIN)/mypy

docs: .venv/installed-dev
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

bench: .venv/installed
	$(BIN)/python benchmarks/comparison.py
	$(BIN)/python benchmarks/pictures.py
	$(BIN)/python benchmarks/speed.py

.venv/installed: requirements.txt pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile -r requirements.txt -e .
	touch $@

.venv/installed-dev: .venv/installed
	$(BIN)/pip install --quiet --no-compile -e ".[dev]"
	touch $@
