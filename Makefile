# `make demo` and `make test` do all their own set-up.
PYTHON ?= python3
BIN := .venv/bin
SUDO := $(shell [ "$$(id -u)" = 0 ] || echo sudo)
APT = $(SUDO) apt-get update -qq && $(SUDO) env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends

PYTEST := $(BIN)/pytest -q -n 3 --dist worksteal
# The tests start hundreds of processes. What they import is compiled once, and the rest never.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow lint box-check system

demo: .venv/.demo
	$(BIN)/fracbox demo $(ARGS)

test: system .venv/.dev
	$(PYTEST) -m 'not slow' $(ARGS)

test-slow: system .venv/.dev
	$(PYTEST) -m slow $(ARGS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

box-check: system $(BIN)/pip
	PYTHON=$(abspath $(BIN))/python .ci/box-check

system:
	@PATH="$$PATH:/usr/sbin"; for tool in mosquitto chromium openssl cc; do \
		command -v $$tool >/dev/null || { $(APT) mosquitto chromium openssl gcc libc6-dev; break; }; \
	done

$(BIN)/pip:
	@$(PYTHON) -c 'import ensurepip' 2>/dev/null || { $(APT) python3-venv; }
	$(PYTHON) -m venv .venv

.venv/.demo: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet -e '.[demo,control-room]'
	touch $@

# torch is pinned and comes first, so that nothing else picks its version.
.venv/.dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile torch==2.13.0
	$(BIN)/pip install --quiet --no-compile -e '.[dev]'
	touch $@ .venv/.demo
