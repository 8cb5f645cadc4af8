PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
READY := $(VENV)/.ready
export PATH := $(abspath $(BIN)):$(PATH)

.PHONY: demo test lint benchmarks clean

demo: $(READY)
	$(BIN)/mpirun -n 2 $(BIN)/pdd run plume -o out

# Under mpi4py's runner a failed assertion on one rank ends them all, where it would else leave them waiting.
test: $(READY)
	$(BIN)/python -m pytest -q -m "not mpi"
	$(BIN)/mpirun -n 3 $(BIN)/python -m mpi4py -m pytest -q -x --with-mpi -m mpi -p no:cacheprovider tests/on_ranks

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmarks: $(READY)
	$(BIN)/python -m benchmarks

clean:
	rm -rf $(VENV) out

$(READY): pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[mpich,test,lint]"
	touch $@
