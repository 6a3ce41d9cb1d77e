# Each target installs what it needs into $(VENV) first.
PYTHON ?= python3
VENV ?= .venv
JAX ?= jax
BIN := $(VENV)/bin
PYTEST := -m pytest -q -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo test test-all test-newest lint docs bench bench-backpack figures pretrained quantization wheel-test
.PRECIOUS: $(VENV)/.%-installed

demo: $(VENV)/.demo-installed
	@$(BIN)/python -m examples.demo

test: $(VENV)/.test-installed
	$(BIN)/python $(PYTEST) -m 'not slow'

# ONLY narrows it, as in ONLY='-m slow'.
test-all: $(VENV)/.test-installed
	$(BIN)/python $(PYTEST) $(ONLY)

# In an environment of its own, which has no peer to hold JAX back.
test-newest:
	$(PYTHON) -m venv $(VENV)-newest
	$(VENV)-newest/bin/python -m pip install --quiet --disable-pip-version-check --upgrade --editable '.[newest]' $(JAX)
	$(VENV)-newest/bin/python $(PYTEST) -m 'not slow' --without-peers

lint: $(VENV)/.test-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.bench-installed
	$(BIN)/python -m benchmarks

docs: $(VENV)/.docs-installed
	$(BIN)/python -m sphinx --quiet --fresh-env --fail-on-warning docs build/docs
	@echo 'Open build/docs/index.html.'

figures: $(VENV)/.test-installed
	FIGURES=docs/figures $(BIN)/python -m examples
	$(BIN)/python -m tests.pages

pretrained: $(VENV)/.pretrained-installed
	$(BIN)/python -m examples.pretrained

quantization: $(VENV)/.pretrained-installed
	$(BIN)/python -m examples.pretrained.quantization

# PyTorch gets an environment of its own. BackPACK asks for torchvision, but does not use it here.
$(VENV)-backpack/.installed:
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet torch==2.13.0 numpy einops packaging
	$(@D)/bin/python -m pip install --quiet --no-deps backpack-for-pytorch==1.7.1 unfoldNd
	@touch $@

bench-backpack: $(VENV)/.examples-installed $(VENV)-backpack/.installed
	$(BIN)/python -m benchmarks.beside_backpack $(VENV)-backpack/bin/python

wheel-test:
	bash .ci/install-test $(PYTHON)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "jaxdiag needs Python 3.11 or later: set PYTHON.")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.%-installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[$*]'
	@touch $@
