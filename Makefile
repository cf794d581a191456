# `make demo` and `make test` each build their own virtual environment.
PYTHON ?= python3
DATA ?=
# The library's tests also run on this interpreter. Set it empty to skip that.
SECOND_PYTHON ?= $(shell $(PYTHON) .ci/second_python.py)
# There, tests that mostly repeat others with further parameters are left out, to keep
# `make test` under 15 minutes. `make test-second SECOND_SELECTION=` runs them all.
SECOND_SELECTION ?= not (averaged or scale_by or composition_converges or finite_differences \
	or respect_to_its_strength or failed_solve or inequalities or reductions_do_not \
	or devices[test_sharded_parameters])

DEV := .venv/bin
PYTEST := -m pytest -q -n 2 --dist loadfile
NUMERICAL := tests/library/test_float32.py tests/library/test_rules.py

.PHONY: demo test lint test-main test-second

demo: .venv-demo/ready
	.venv-demo/bin/python -m experiments demo $(if $(DATA),"$(DATA)")

test: lint test-main test-second

lint: .venv/ready
	$(DEV)/ruff check .
	$(DEV)/ruff format --check .
	$(DEV)/mypy

# Only the numerical tests need the code that users get. The rest compile faster without.
test-main: .venv/ready
	$(DEV)/python $(PYTEST) --dist load $(NUMERICAL)
	ADGD_QUICK_COMPILE=1 $(DEV)/python $(PYTEST) $(addprefix --ignore ,$(NUMERICAL))

test-second: .venv/ready
ifeq ($(SECOND_PYTHON),)
	@echo "No second Python (3.11 or later) was found, so the library was tested on one only."
else
	$(DEV)/uv venv --quiet --allow-existing --python "$(SECOND_PYTHON)" .venv-second
	$(DEV)/uv pip install --quiet --python .venv-second --editable ".[test]"
	ADGD_QUICK_COMPILE=1 .venv-second/bin/python $(PYTEST) tests/library -k "$(SECOND_SELECTION)"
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
