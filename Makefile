# Each target installs what it needs into .venv, or .venv-bench for the peers.

PYTHON ?= python3
BIN := .venv/bin
ARGS ?=

.PHONY: help demo test lint soak paper studies bench

help: ## List the targets
	@grep -E '^[a-z]+:.*##' Makefile | sed -E 's/:.*## /\t/' | expand -t 10

demo: .venv/demo ## Broker, agent and simulated visitors; ARGS=--keep-going keeps it running
	@$(BIN)/thompson-agent demo $(ARGS)

test: lint ## Lint, types and tests
	$(BIN)/pytest --numprocesses 3 --dist loadgroup $(ARGS)

lint: .venv/dev ## Lint and types
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
		"thompson-agent needs Python 3.11 or later: make PYTHON=python3.11 ...")'
	$(PYTHON) -m venv .venv || { rm -rf .venv; exit 1; }

.venv/demo .venv/dev: .venv/%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[$*]'
	@touch $@
