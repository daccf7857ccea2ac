PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test format bench score

demo: $(VENV)/.has-package
	$(BIN)/torchrecon demo

test: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist worksteal

bench: $(VENV)/.has-bench .venv-peers
	PYTHONPATH=scripts $(BIN)/python -m bench $(ONLY)

bench score: export TORCHRECON_DATA ?= $(wildcard ../shared/data)
score: $(VENV)/.has-bench .venv-peers
	OMP_NUM_THREADS=1 PYTHONPATH=scripts $(BIN)/python -m score $(ONLY)

format: $(VENV)/.has-dev
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .

# Picasso pins old versions of the other peers.
.venv-peers:
	$(PYTHON) -m venv $@
	$@/bin/pip install --quiet picassosr sep

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-package: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet -e .
	touch $@

$(VENV)/.has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet -e ".[$*]"
	touch $@
