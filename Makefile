# `make demo` and `make test` do all their own set-up.
PYTHON ?= python3
BIN := .venv/bin
SUDO := $(shell [ "$$(id -u)" = 0 ] || echo sudo)
APT = $(SUDO) apt-get update -qq && $(SUDO) env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends

.PHONY: demo test lint box-check system

demo: .venv/.demo
	$(BIN)/fracbox demo $(ARGS)

# The tests start hundreds of processes, and none should have to compile the source again.
test: system .venv/.dev
	$(BIN)/python -m compileall -q calibration control_room edge export firmware_bridge fracbox reporting
	$(BIN)/pytest -q -n 3 --dist worksteal $(ARGS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

box-check: system .venv/.dev
	PYTHON=$(abspath $(BIN))/python .ci/box-check

system:
	@PATH="$$PATH:/usr/sbin"; for tool in mosquitto chromium openssl; do \
		command -v $$tool >/dev/null || { $(APT) mosquitto chromium openssl; break; }; \
	done

$(BIN)/pip:
	@$(PYTHON) -c 'import ensurepip' 2>/dev/null || { $(APT) python3-venv; }
	$(PYTHON) -m venv .venv

.venv/.demo: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet -e '.[demo,control-room]'
	touch $@

# torch is pinned and comes first, so that nothing else picks its version.
.venv/.dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet torch==2.13.0
	$(BIN)/pip install --quiet -e '.[dev]'
	touch $@ .venv/.demo
