# Each target installs what it needs into .venv, or .venv-bench for the peers.

PYTHON ?= python3
BIN := .venv/bin
ARGS ?=
INSTALL_OPTIONS ?=

# The tests start hundreds of processes, and each would compile the project anew.
unexport PYTHONDONTWRITEBYTECODE

# Runs every one of these benchmarks, and then fails if any missed a target.
each = missed=0; for name in $1; do $(BIN)/python -m benchmarks.$$name || missed=1; done; exit $$missed

.PHONY: help demo quick test test-pythons lint kafka-versions simulation soak paper studies bench generated

help: ## List the targets
	@grep -E '^[a-z-]+:.*##' Makefile | sed -E 's/:.*## /\t/' | expand -t 16

demo: .venv/demo ## Broker, agent and simulated visitors; ARGS=--keep-going keeps it running
	@$(BIN)/thompson-agent demo $(ARGS)

# The layers below Kafka. tests/support/quick.py leaves out what needs an outside program.
QUICK := analysis bandit codec config engine models schemas snapshots

quick: .venv/dev ## The core's tests in about a minute, with no broker, Java or browser
	$(BIN)/python -m pytest -q -rfE -p tests.support.quick --numprocesses 2 --dist worksteal \
		$(addprefix tests/,$(QUICK)) tests/test_docs.py $(ARGS)

# A file stays with one worker, so that the servers which its tests share start only once.
test: lint ## Lint, types and tests
	$(BIN)/pytest --numprocesses 4 --dist loadfile --no-loadscope-reorder $(ARGS)

test-pythons: $(BIN)/python ## The client's tests on each other Python from 3.11 that is installed
	.ci/other-pythons

lint: .venv/dev ## Lint and types
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

kafka-versions: .venv/dev ## The clients' contract on the oldest and the newest supported Kafka
	for version in 3.9.1 4.4.0; do \
		THOMPSON_TEST_BROKER=apache THOMPSON_TEST_BOOTSTRAP= THOMPSON_TEST_KAFKA_VERSION=$$version \
		$(BIN)/pytest tests/kafka/test_contract.py || exit 1; done

simulation: .venv/dev ## Random faults on a Kafka in memory; ARGS='--first N --seeds K' picks the seeds
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m tests.simulation $(ARGS)

soak: .venv/dev ## 300 faults on three brokers, judged by the verifier
	$(BIN)/python -m benchmarks.soak $(ARGS)

paper: .venv/dev ## The published results and their plots; UPWORTHY=FILE adds those tests
	$(BIN)/python -m benchmarks.paper $(if $(UPWORTHY),--upworthy $(UPWORTHY))

# As in the product's commands. Idle BLAS threads spin, which would count as work.
quick test study-% bench: export OPENBLAS_NUM_THREADS = 1

STUDIES := weights verdict people trust revenue delays segments drift novelty catalogue pacing coverage

studies: .venv/dev ## Regret, verdicts and the coverage of intervals; DATA=FOLDER adds real customers
	$(MAKE) --no-print-directory --jobs 2 --keep-going --output-sync $(addprefix study-,$(STUDIES))

study-%: .venv/dev
	$(BIN)/python -m benchmarks.$* $(if $(and $(DATA),$(filter people trust,$*)),--data $(DATA))

bench: .venv/dev .venv-bench/peers ## Speed and memory, beside the peers; DATA=FOLDER adds public data
	.venv-bench/bin/python -m benchmarks.library; status=$$?; \
	$(BIN)/python -m benchmarks.contextual --peers .venv-bench/bin/python $(if $(DATA),--data $(DATA)) || status=1; \
	($(call each,stream client serve decoder avro files monitoring pending takeover soak_memory)) && exit $$status

generated: .venv/dev ## Rewrite the schemas, the page of settings and the dashboard
	$(BIN)/python -m schemas.generate
	$(BIN)/python deploy/grafana/dashboard.py > deploy/grafana/dashboard.json

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
		"thompson-agent needs Python 3.11 or later: make PYTHON=python3.11 ...")'
	$(PYTHON) -m venv .venv || { rm -rf .venv; exit 1; }

.venv/demo .venv/dev: .venv/%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check $(INSTALL_OPTIONS) --editable '.[$*]'
	@touch $@

.venv-bench/peers: pyproject.toml benchmarks/requirements.txt
	$(PYTHON) -m venv .venv-bench
	.venv-bench/bin/python -m pip install --quiet --disable-pip-version-check \
		--editable . --requirement benchmarks/requirements.txt
	@touch $@
