PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Tracing and compiling allocate all the time, so the tests use this allocator if it is installed.
TCMALLOC := $(wildcard /usr/lib/$(shell uname -m)-linux-gnu/libtcmalloc_minimal.so.4)

.PHONY: demo test newest lint docs

demo: $(VENV)/.demo
	$(BIN)/jaxadapt demo

test: $(VENV)/.test
	LD_PRELOAD="$(TCMALLOC) $$LD_PRELOAD" OPENBLAS_NUM_THREADS=1 \
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadgroup --no-loadscope-reorder $(if $(ALL),,-m "not slow")

# For a Python that gets the newest JAX: make newest PYTHON=python3.13 VENV=.venv-newest
newest: $(VENV)/.test
	$(BIN)/python -W error::DeprecationWarning -m jaxadapt demo
	$(BIN)/pytest -W error::DeprecationWarning -m newest

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --quiet

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

# A stamp for each extra that has been installed.
$(VENV)/.%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@
