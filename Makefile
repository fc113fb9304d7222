PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready

.PHONY: demo test live test-live test-install test-oldest test-kubernetes test-brokers test-images lint format bench bench-live soak experiment pin

DEMO := build/demo/requests.jsonl --config build/demo/config.toml

demo: .venv/.bare
	@$(BIN)/shadowprice simulate --problem welfare --keys 4 --overwrite \
		--output build/demo/requests.jsonl --write-config build/demo/config.toml
	@echo "Replaying generated bids. A first run also compiles."
	@$(BIN)/shadowprice replay $(DEMO) --output build/demo/out --overwrite
	@printf '\nThe first decisions:\n'
	@head -n 3 build/demo/out/decisions-00000-*.jsonl
	@printf '\nHow the default policy did, beside the simple rules and the best in hindsight:\n\n'
	@$(BIN)/shadowprice compare $(DEMO)
	@printf '\nNext, start from a log of your own (docs/tutorial.md has an example):\n'
	@echo "  $(BIN)/shadowprice init YOUR_LOG.csv --output config.toml"

test: $(READY)
	$(BIN)/pytest -q -n 2

live: $(READY)
	@$(BIN)/python -m deploy.local $(ARGS)

test-live: $(READY) .venv-gcp/.ready
	$(BIN)/pytest -q -m live
	.venv-gcp/bin/pytest -q -m gcp tests/gcp

test-install: $(READY)
	$(BIN)/pytest -q -m install

test-kubernetes: $(READY)
	$(BIN)/pytest -q -m kubernetes tests/deploy

test-brokers: $(READY)
	$(BIN)/pytest -q -m brokers tests/live

# Beam's worker pool listens on every interface, so it runs where there is only loopback.
test-images: $(READY)
	$(BIN)/python -m deploy.local.images build/images
	unshare --net sh -c 'ip link set lo up && $(BIN)/pytest -q -m images tests/deploy'

# Needs uv, which can choose the oldest version of each package that we name.
test-oldest:
	uv venv --quiet --clear --python $(PYTHON) build/oldest
	uv pip install --quiet --python build/oldest --resolution lowest-direct '.[kafka,xlsx]'
	uv pip install --quiet --python build/oldest pytest pytest-timeout hypothesis
	build/oldest/bin/pytest -q tests/test_oldest.py

lint: $(READY)
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

format: $(READY)
	$(BIN)/ruff check --fix
	$(BIN)/ruff format

bench: $(READY) .venv-peers/.ready
	$(BIN)/python -m benchmarks $(ARGS)

bench-live: $(READY) .venv-peers/.ready
	$(BIN)/python -m benchmarks.live $(ARGS)

soak: $(READY)
	$(BIN)/python -m benchmarks.soak $(ARGS)

experiment: $(READY)
	$(BIN)/python -m benchmarks.experiment $(ARGS)
	$(BIN)/python -m benchmarks.limits
	$(BIN)/python -m benchmarks.packing
	$(BIN)/python -m benchmarks.running_load

# Pins what is new in pyproject.toml; delete constraints.txt first to pin all anew. Needs uv.
pin:
	uv pip compile pyproject.toml --all-extras --universal --python-version 3.11 \
		--no-header --no-annotate --quiet --output-file constraints.txt

# The demo needs no extras. Google's packages slow every import of Beam, so they have an
# environment of their own.
.venv/.bare: EXTRAS :=
$(READY): EXTRAS := [dev,serve,compare]
.venv-gcp/.ready: EXTRAS := [dev,kafka,gcp]

.venv/.bare $(READY) .venv-gcp/.ready: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or later is needed: make PYTHON=python3.12")'
	@echo "Setting up $(@D); this takes a minute or so."
	@$(PYTHON) -m venv $(@D)
	@$(@D)/bin/pip install --quiet --disable-pip-version-check -c constraints.txt -e '.$(EXTRAS)'
	@touch $@ $(@D)/.bare

.venv-peers/.ready:
	@$(PYTHON) -m venv $(@D)
	@$(@D)/bin/pip install --quiet --disable-pip-version-check bytewax==0.21.1 quixstreams==3.28.1 fastavro
	@touch $@
