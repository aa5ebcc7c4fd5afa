PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
SOURCES := pyproject.toml setup.py docker/requirements.txt $(wildcard kernels/*)
COMPOSE := docker compose -f docker/compose.yaml
KIT ?= .gpu-kit
KIT_PYTHON ?= 3.12
GEANT4 ?= ../shared/geant4
# Its threads spin while they wait, which slows the tests that run beside them.
export OPENBLAS_NUM_THREADS ?= 1

.PHONY: demo test test-slow bytecode lint cuda-check gpu-check gpu-kit install-check docker-check up up-gpu down

demo: $(VENV)/.demo
	$(BIN)/python scripts/demo.py

test: bytecode $(VENV)/petsird-0.7.2 $(VENV)/petsird-0.8.1
	$(BIN)/python -m pytest -n 2 --dist loadfile -m "not slow"

test-slow: bytecode
	$(BIN)/python -m pytest -n 2 -m slow

# The tests start hundreds of processes, and Python may be set to keep no bytecode itself.
bytecode: $(VENV)/.dev
	$(BIN)/python -m compileall -q trio_gpu service

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	PYTHONPATH=service $(BIN)/lint-imports --no-cache

cuda-check: .venv-cuda12/.ready .venv-cuda13/.ready
	.venv-cuda12/bin/python scripts/cuda_check.py
	.venv-cuda13/bin/python scripts/cuda_check.py

# With the Python that is present, and no downloads. -P takes the installed trio-gpu, if there is one, and not this source.
gpu-check: RUN = $(PYTHON) $(shell $(PYTHON) -P -c "import trio_gpu" 2>/dev/null && echo -P) -m
gpu-check:
	$(RUN) trio_gpu doctor --full --backend cuda
	$(RUN) pytest --real-gpu

gpu-kit:
	PYTHON="$(PYTHON)" KIT="$(KIT)" KIT_PYTHON="$(KIT_PYTHON)" GEANT4="$(GEANT4)" bash scripts/gpu_kit.sh

install-check: $(VENV)/.dev
	PYTHON=$(BIN)/python bash scripts/install_check.sh

docker-check: $(VENV)/.dev
	$(BIN)/check-jsonschema --builtin-schema vendor.compose-spec docker/compose.yaml docker/compose.gpu.yaml
	$(BIN)/hadolint docker/Dockerfile
	docker-compose -f docker/compose.yaml config -q
	docker-compose -f docker/compose.yaml -f docker/compose.gpu.yaml config -q
	$(BIN)/python scripts/docker_replay.py
	$(BIN)/python scripts/docker_replay.py REQUIREMENTS=requirements-cuda12.txt

up:
	$(COMPOSE) up --build --detach --wait

up-gpu:
	$(COMPOSE) -f docker/compose.gpu.yaml up --build --detach --wait

down:
	$(COMPOSE) down

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.demo: $(SOURCES) | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	touch $@

# The tests run on the versions that the Docker image has.
$(VENV)/.dev: $(SOURCES) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --constraint docker/requirements.txt -e '.[dev]'
	touch $@ $(VENV)/.demo

# The models that the public converters write. The tests write files with these libraries.
$(VENV)/petsird-%: | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-deps --target $@ petsird==$*

.venv-cuda%/.ready: $(SOURCES)
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet -e '.[cuda$*]'
	touch $@
