VENV := .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt
NOTEBOOKS ?= $(wildcard notebooks/*.ipynb)
# Two test workers that each start a thread per core only slow each other down.
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1

.PHONY: demo docs test lint types wheel-check notebooks calibrate bench clean

demo: $(VENV)/.demo
	$(BIN)/innobayes demo $(STUDY)

test: $(VENV)/.dev
	$(ONE_THREAD) $(BIN)/pytest --numprocesses 2 --dist loadfile

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports

types: $(VENV)/.dev
	$(BIN)/mypy -p innobayes
	$(BIN)/python .ci/check_editors.py $(BIN)/python

docs: $(VENV)/.dev
	$(BIN)/python docs/site/build.py

wheel-check: $(VENV)/.dev
	bash .ci/check-wheel

notebooks: $(VENV)/.dev
	PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/python notebooks/run.py $(NOTEBOOKS)

calibrate: $(VENV)/.dev
	$(ONE_THREAD) $(BIN)/python benchmarks/real_firms.py $(MODELS)
	$(ONE_THREAD) $(BIN)/python benchmarks/calibration.py $(MODELS)
	$(ONE_THREAD) $(BIN)/python benchmarks/convergence.py $(MODELS)

# Each script prints its rows and writes them into docs/performance.md.
bench: $(VENV)/.dev
	$(BIN)/python benchmarks/data_prep.py
	$(ONE_THREAD) $(BIN)/python benchmarks/patents.py msl
	$(ONE_THREAD) $(BIN)/python benchmarks/scale.py
	$(ONE_THREAD) $(BIN)/python benchmarks/regression.py
	$(ONE_THREAD) $(BIN)/python benchmarks/production_gmm.py
	$(ONE_THREAD) $(BIN)/python benchmarks/system.py classical
	$(ONE_THREAD) $(BIN)/python benchmarks/game.py speed
	$(ONE_THREAD) $(BIN)/python benchmarks/nuts.py --growth --seconds 300
	$(ONE_THREAD) $(BIN)/python benchmarks/growth.py
	$(BIN)/python benchmarks/demos.py

clean:
	rm -rf $(VENV) build dist results *.egg-info

$(BIN)/python:
	@for python in $(PYTHON) python3.12 python3 python3.13 python \
			"$${PYENV_ROOT:-$$HOME/.pyenv}"/versions/3.1[2-9]*/bin/python; do \
		if "$$python" -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null; then \
			echo "Creating $(VENV) with $$python"; exec "$$python" -m venv $(VENV); \
		fi; \
	done; \
	echo "innobayes needs Python 3.12 or later, and none was found. Install it (see README.md)," >&2; \
	echo "or name it: make PYTHON=/path/to/python3.12" >&2; exit 1

$(VENV)/.demo: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing innobayes and its dependencies (a few minutes the first time)"
	$(INSTALL) --editable '.[examples]'
	@touch $@

$(VENV)/.dev: $(VENV)/.demo
	$(INSTALL) --editable '.[examples,dev]'
	@touch $@
