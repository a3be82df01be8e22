# Each target makes its own virtual environment, and makes it again when pyproject.toml changes.
PYTHON ?= python3

.PHONY: demo test lint notebooks

demo: .venv-demo/ready
	.venv-demo/bin/python -m jaxncp

test: .venv-test/ready
	.venv-test/bin/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal

lint: .venv-lint/ready
	.venv-lint/bin/ruff check .
	.venv-lint/bin/ruff format --check .
	.venv-lint/bin/mypy

# Add INPLACE=--inplace to store the new outputs.
notebooks: .venv-notebooks/ready
	PATH="$(CURDIR)/.venv-notebooks/bin:$$PATH" jupyter execute --timeout 600 $(INPLACE) notebooks/*.ipynb

.venv-%/ready: pyproject.toml
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/python -m pip install --quiet --editable ".$(if $(filter demo,$*),,[$*])"
	touch $@
