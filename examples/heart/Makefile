# `make` installs Finitewave in an environment of its own, and trains. Run it where scorestab is
# installed. ARGS goes to train.py, as in `make ARGS=--alone`.
PYTHON ?= python

.PHONY: train check

train: .venv/installed
	$(PYTHON) train.py $(ARGS)

# Holds the C solver to Finitewave. It needs pytest.
check: .venv/installed
	$(PYTHON) -m pytest test_against_finitewave.py

.venv/installed:
	$(PYTHON) -m venv .venv
	.venv/bin/python -m pip install finitewave==0.9.3 finitewave-model-luo-rudy-91==0.6.0
	touch $@
