PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt -e
PYTEST := $(BIN)/pytest --dist worksteal

.PHONY: demo test test-slow lint infra serve bench constraints

demo: .venv/run
	$(BIN)/lowcount demo

test: .venv/test
	$(PYTEST) -n auto -m "not slow"

test-slow: .venv/test
	$(PYTEST) -n auto -m slow

lint: .venv/lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

infra: .venv/lint
	$(BIN)/hadolint infra/Dockerfile
	$(BIN)/check-jsonschema --builtin-schema vendor.compose-spec infra/compose.yaml
	$(BIN)/kubernetes-validate --strict infra/kubernetes/*.yaml

serve: .venv/run
	PATH="$(abspath $(BIN)):$$PATH" deployments/serve.sh

bench: .venv/test
	$(BIN)/python -m benchmarks $(ONLY)

# Pins what is installed now. Upgrade in .venv first.
constraints: .venv/lint
	$(BIN)/python -m pip freeze --exclude-editable > constraints.txt

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/run: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) .
	@touch $@

.venv/test: .venv/run
	$(INSTALL) ".[test]"
	@touch $@

.venv/lint: .venv/test
	$(INSTALL) ".[lint]"
	@touch $@
