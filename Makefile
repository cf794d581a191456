# `make demo` and `make test` each build their own virtual environment.
PYTHON ?= python3
DATA ?=
# `make test-second` runs on this interpreter, which usually brings another JAX.
SECOND_PYTHON ?= $(shell $(PYTHON) .ci/second_python.py)

# The tests start many interpreters, and without bytecode each takes seconds to import JAX.
unexport PYTHONDONTWRITEBYTECODE

DEV := .venv/bin
PYTEST := -m pytest -q -n 2 --dist loadfile
NUMERICAL := $(addprefix tests/library/test_,float32.py workarounds.py)
SLOW_NUMERICAL := tests/library/test_call_forms.py
CORE := $(addprefix tests/library/test_,$(addsuffix .py,check units driver minimize quick checkpoints))
SLOW := $(addprefix tests/library/test_,$(addsuffix .py,accelerators adapt_loops batch checkpoints contract derivatives devices driver faces fixed inputs models noise ordinary_data profile prox quick robust rounds sparse squares staging uncertainty units))
SLOW += $(addprefix tests/experiments/test_,answers.py benchmarks.py fullbatch.py networks.py sturdy.py)
# What another JAX could change: its traces, its compiler, its devices and what it stores.
BY_JAX := $(addprefix tests/library/test_,$(addsuffix .py,checkpoints contract devices fixed many_leaves models ordinary_data quick reports robust sparse staging)) $(NUMERICAL) $(SLOW_NUMERICAL)

.PHONY: demo check test lint test-main test-slow test-second docs

demo: .venv-demo/ready
	.venv-demo/bin/python -m experiments demo $(if $(DATA),"$(DATA)")

check: lint
	ADGD_QUICK_COMPILE=1 $(DEV)/python $(PYTEST) $(CORE)

test: lint test-main

lint: .venv/ready
	$(DEV)/ruff check .
	$(DEV)/ruff format --check .
	$(DEV)/mypy

docs: .venv/ready
	$(DEV)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs --doctree-dir .docs_cache/doctrees . .docs_cache/html
	rm -rf site && cp -r .docs_cache/html site && cp site/README.html site/index.html

# Only the numerical tests need the code that users get. The rest compile faster without.
test-main: .venv/ready
	$(DEV)/python $(PYTEST) --dist load $(NUMERICAL)
	ADGD_QUICK_COMPILE=1 $(DEV)/python $(PYTEST) $(addprefix --ignore ,$(NUMERICAL) $(SLOW_NUMERICAL) $(SLOW))

test-slow: .venv/ready
	$(DEV)/python $(PYTEST) --dist load $(SLOW_NUMERICAL)
	ADGD_QUICK_COMPILE=1 $(DEV)/python $(PYTEST) $(SLOW)

test-second: .venv/ready
ifeq ($(SECOND_PYTHON),)
	@echo "No second Python (3.11 or later) was found, so the library was tested on one only."
else
	$(DEV)/uv venv --quiet --allow-existing --python "$(SECOND_PYTHON)" .venv-second
	$(DEV)/uv pip install --quiet --python .venv-second --editable ".[test]"
	ADGD_QUICK_COMPILE=1 .venv-second/bin/python $(PYTEST) $(BY_JAX) optax_adgd
endif

# uv installs in seconds what takes pip minutes.
define environment
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet uv
	$(@D)/bin/uv pip install --quiet --python $(@D) --editable ".[$(1)]"
	touch $@
endef

.venv/ready: pyproject.toml
	$(call environment,dev)

.venv-demo/ready: pyproject.toml
	$(call environment,data$(comma)plot)

comma := ,
