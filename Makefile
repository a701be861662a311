# `make demo` and `make test` do all their own set-up.
PYTHON ?= python3
BIN := .venv/bin
SUDO := $(shell [ "$$(id -u)" = 0 ] || echo sudo)
APT = $(SUDO) apt-get update -qq && $(SUDO) env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends

PYTEST := $(BIN)/pytest -q -n 3 --dist worksteal
# The tests start hundreds of processes. What they import is compiled once, and the rest never.
unexport PYTHONDONTWRITEBYTECODE

# For a machine with a GPU and perhaps no network. These use $(PYTHON) as it is, with whatever `make wheels` gathered.
OUT ?= build/gpu
SMALL_PACKAGES := charset-normalizer narwhals openpyxl paho-mqtt pydantic pymseed pyserial rich threadpoolctl tomli-w typer
WHEELS_PYTHON ?= 3.12
WHEELS_MACHINE ?= x86_64
DOWNLOAD = $(PYTHON) -m pip download --quiet --dest wheels --only-binary=:all: --python-version $(WHEELS_PYTHON) \
	$(foreach tag,manylinux_2_28 manylinux_2_27 manylinux_2_24 manylinux2014,--platform $(tag)_$(WHEELS_MACHINE))
# Many processes import PyTorch, so its bytecode must be kept, even where that Python's own folders cannot be written.
OFFLINE_PYTHON = PYTHONPYCACHEPREFIX="$(CURDIR)/build/pycache" \
	PYTHONPATH="$(CURDIR):$(CURDIR)/build/site$${PYTHONPATH:+:$$PYTHONPATH}" $(PYTHON)

.PHONY: demo test test-slow lint box-check system wheels install-wheels gpu-check retrain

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

# LightGBM's own needs include numpy and scipy, which are large, and which a machine for PyTorch has.
wheels:
	rm -rf wheels
	$(DOWNLOAD) $(SMALL_PACKAGES) $(WHEELS)
	$(DOWNLOAD) --no-deps lightgbm
	@du -sh wheels

install-wheels:
	@rm -rf build/site
ifneq ($(wildcard wheels/*.whl),)
	$(PYTHON) -m pip install --quiet --no-index --no-deps --disable-pip-version-check --target build/site wheels/*.whl
endif

gpu-check: install-wheels
	$(OFFLINE_PYTHON) -m export.gpu_check --out "$(OUT)/gpu-check.json" $(ARGS)

retrain: install-wheels
	$(OFFLINE_PYTHON) -m fracbox.retrain --out "$(OUT)" $(ARGS)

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
