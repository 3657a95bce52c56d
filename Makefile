# Every target installs what it needs into a virtual environment. Only Python 3.11 or later and make are required.
PYTHON ?= python3
VENV ?= .venv
PYTEST_ARGS ?=
GPU_ARGS ?=
CUDA ?= cuda13
INSTALL ?= $(VENV)/bin/python -m pip install --quiet

RUN := $(VENV)/bin/python -m
# The tests of one file share compiled programs, so they share a process.
PYTEST := $(RUN) pytest -n 2 --dist loadfile

.PHONY: demo test test-slow lint paper bench gpu scorecard bench-data docs notebooks refresh

demo: $(VENV)/.has-package
	$(VENV)/bin/bqsim demo

test: $(VENV)/.has-test
	$(PYTEST) $(PYTEST_ARGS)

test-slow: $(VENV)/.has-test
	$(PYTEST) -m slow $(PYTEST_ARGS)

lint: $(VENV)/.has-test
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(RUN) mypy

paper: $(VENV)/.has-package
	$(RUN) benchmarks.paper

bench: $(VENV)/.has-bench
	$(RUN) benchmarks.speed
	$(RUN) benchmarks.study_speed
	$(RUN) benchmarks.verdict
	$(RUN) benchmarks.questions
	$(RUN) benchmarks.incomplete

gpu: $(VENV)/.has-$(if $(shell command -v nvidia-smi),$(CUDA),package)
	$(RUN) benchmarks.gpu $(GPU_ARGS)

scorecard: $(VENV)/.has-test
	$(RUN) benchmarks.scorecard

bench-data: $(VENV)/.has-bench
	$(RUN) benchmarks.real_data

docs: $(VENV)/.has-docs
	JAX_PLATFORMS=cpu $(RUN) sphinx --quiet --fail-on-warning --keep-going --fresh-env --conf-dir docs . out/site
	@echo "Open out/site/index.html"

notebooks: $(VENV)/.has-test
	$(VENV)/bin/python notebooks/refresh.py

refresh: notebooks
	$(VENV)/bin/python docs/refresh.py

# The marker is written last, so that an interrupted step is done again.
$(VENV)/.has-python:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or later is needed: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)
	@touch $@

$(addprefix $(VENV)/.has-,package test bench docs cuda12 cuda13): $(VENV)/.has-%: pyproject.toml | $(VENV)/.has-python
	@echo "Installing into $(VENV). The first time takes a few minutes."
	$(INSTALL) --editable '.$(if $(filter package,$*),,[$*])'
	@touch $@ $(VENV)/.has-package
