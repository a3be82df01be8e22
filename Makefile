# Each target makes its own virtual environment, and makes it again when pyproject.toml changes.
PYTHON ?= $(shell .ci/newest-python)
MARKS ?= not slow

.PHONY: demo test lint notebooks

TESTING = .venv-$(or $(JAX),test)
OLDEST_JAX = $(shell sed -n 's/.*"jax>=\([0-9.]*\)".*/\1/p' pyproject.toml)

demo: .venv-demo/ready
	.venv-demo/bin/python -m jaxncp

# ALL=1 adds the slow cases, and MARKS=slow runs only those. JAX=oldest or JAX=newest takes an end
# of what pyproject.toml allows, and the newest needs Python 3.12 or later.
test: $(TESTING)/ready
ifeq ($(JAX),newest)
	$(TESTING)/bin/python -m pip install --quiet --upgrade jax
	$(TESTING)/bin/python -c 'import sys, jax; print(jax.__version__); sys.exit(sys.version_info < (3, 12))'
endif
	$(TESTING)/bin/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal $(if $(ALL),,-m "$(MARKS)")

lint: .venv-lint/ready
	.venv-lint/bin/ruff check .
	.venv-lint/bin/ruff format --check .
	.venv-lint/bin/mypy

# Add INPLACE=--inplace to store the new outputs.
notebooks: .venv-notebooks/ready
	PATH="$(CURDIR)/.venv-notebooks/bin:$$PATH" jupyter execute --timeout 600 $(INPLACE) notebooks/*.ipynb

INSTALL_demo = .
INSTALL_oldest = ".[test]" "jax==$(OLDEST_JAX)"
INSTALL_newest = ".[test]"

.venv-%/ready: pyproject.toml
	$(PYTHON) -m venv .venv-$*
	@.venv-$*/bin/python -c 'import sys; sys.exit(sys.version_info < (3, 12))' || \
		echo "Python 3.11 gets an old JAX, on which batches run at half the speed or less on a CPU."
	.venv-$*/bin/python -m pip install --quiet --no-compile --editable $(or $(INSTALL_$*),".[$*]")
	touch $@
