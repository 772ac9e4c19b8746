CONFIG ?= conf/nls.yaml
PYTHON ?= python3
BIN := .venv/bin
PLUGINS := $(wildcard plugins/*)
INSTALL := $(BIN)/python -m pip install --quiet --no-input --no-compile --constraint constraints.txt
INSTALL_PLUGINS := $(INSTALL) --no-deps $(addprefix --editable ,$(PLUGINS))
DEBIAN := slurmctld slurmd slurm-client gcc gfortran clang mpich libmpich-dev
APT := $(if $(filter 0,$(shell id -u)),,sudo) env DEBIAN_FRONTEND=noninteractive apt-get --quiet --yes
# Compiling only the modules that get imported saves a minute, if their bytecode is kept.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: fit test types quick-tests test-system test-docker docs tutorial pages results paper correctors bench

fit: .venv/core
	$(BIN)/lightning fit --config $(CONFIG) $(ARGS)

test: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(MAKE) --no-print-directory --jobs=2 types quick-tests

types: .venv/dev
	$(BIN)/mypy

quick-tests: .venv/dev
	$(BIN)/pytest --numprocesses 2 --dist worksteal $(ARGS)

# The long jobs, and what needs Debian's programs, Jupyter, or PyClaw, which gfortran builds. Installing takes root.
# A third worker uses the core that a test leaves idle while it waits for SLURM or for another rank.
test-system: .venv/dev
	dpkg --status $(DEBIAN) >/dev/null 2>&1 || { $(APT) update && $(APT) install --no-install-recommends $(DEBIAN); }
	$(INSTALL) clawpack ipykernel
	$(BIN)/pytest --numprocesses 3 --dist worksteal -m "system or slow" $(ARGS)

# Builds the CPU image and runs it. ENGINE may name docker, podman or buildah, and ARGS go to the build.
test-docker:
	docker/test.sh $(ARGS)

docs: .venv/docs
	$(BIN)/mkdocs build --strict

# Runs the tutorial again, and refreshes the output and the pictures that it and the README show.
tutorial: .venv/core
	$(BIN)/python docs/tools/tutorial.py

# Fills the pages' measured figures from benchmarks/results/.
pages:
	$(PYTHON) benchmarks/pages.py

# Measures every figure of the docs again. It can be stopped, and goes on where it was.
results: .venv/dev
	$(BIN)/python benchmarks/everything.py $(ARGS)

paper: .venv/core
	$(BIN)/python benchmarks/paper.py

correctors: .venv/core
	$(BIN)/python benchmarks/correctors.py

bench: .venv/plugins
	$(BIN)/python benchmarks/speed.py $(ARGS)

# The pip that comes with Python 3.11 takes more than twice as long over the rest.
.venv/pip: constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(INSTALL) --upgrade pip
	touch $@

.venv/core: .venv/pip pyproject.toml
	$(INSTALL) --editable .
	touch $@

.venv/plugins: .venv/core $(PLUGINS:=/pyproject.toml)
	$(INSTALL_PLUGINS)
	touch $@

.venv/docs: .venv/pip pyproject.toml
	$(INSTALL) --editable '.[docs]'
	touch .venv/core $@

.venv/dev: .venv/pip pyproject.toml $(PLUGINS:=/pyproject.toml)
	$(INSTALL) --editable '.[dev]'
	$(INSTALL_PLUGINS) --no-build-isolation
	touch .venv/core .venv/plugins $@
