CONFIG ?= conf/nls.yaml
PYTHON ?= python3
BIN := .venv/bin
PLUGINS := $(wildcard plugins/*)
INSTALL := $(BIN)/python -m pip install --quiet --no-input --no-compile --constraint constraints.txt
DEBIAN := slurmctld slurmd slurm-client gcc gfortran clang mpich libmpich-dev
APT := $(if $(filter 0,$(shell id -u)),,sudo) env DEBIAN_FRONTEND=noninteractive apt-get --quiet --yes
# Compiling only the modules that get imported saves a minute, if their bytecode is kept.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: fit test test-system paper correctors bench

fit: .venv/core
	$(BIN)/lightning fit --config $(CONFIG) $(ARGS)

test: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest --numprocesses 2 --dist worksteal $(ARGS)

# What needs Debian's programs, and PyClaw, which gfortran builds. Installing them takes root.
test-system: .venv/dev
	dpkg --status $(DEBIAN) >/dev/null 2>&1 || { $(APT) update && $(APT) install --no-install-recommends $(DEBIAN); }
	$(INSTALL) clawpack
	$(BIN)/pytest --numprocesses 2 --dist worksteal -m system $(ARGS)

paper: .venv/core
	$(BIN)/python benchmarks/paper.py

correctors: .venv/core
	$(BIN)/python benchmarks/correctors.py

bench: .venv/plugins
	$(BIN)/python benchmarks/speed.py $(ARGS)

.venv/core: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(INSTALL) --editable .
	touch $@

.venv/plugins: .venv/core $(PLUGINS:=/pyproject.toml)
	$(INSTALL) --no-deps $(addprefix --editable ,$(PLUGINS))
	touch $@

.venv/dev: .venv/plugins
	$(INSTALL) --editable '.[dev]'
	touch $@
