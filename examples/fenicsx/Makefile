# `make` installs FEniCSx in an environment of its own, and trains. Run it where scorestab is
# installed. ARGS goes to train.py. CONDA may also be conda or mamba, and FENICSX may be the folder
# of an environment that you already have.
PYTHON ?= python
CONDA ?= micromamba
export FENICSX ?= $(CURDIR)/.venv

.PHONY: train install

train: install
	$(PYTHON) train.py $(ARGS)

install: $(FENICSX)/bin/python

$(FENICSX)/bin/python:
	$(CONDA) create --yes --prefix $(FENICSX) --override-channels --channel conda-forge \
		fenics-dolfinx=0.11 mpich
