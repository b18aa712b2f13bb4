# make demo     simulate a scan, stream it through a socket, and save a picture of the result
# make test     run the tests
# make lint     check style, types and the layering of imports
# make schemas  regenerate schemas/ and docs/gadgets.md from the gadgets

# The first of these that is new enough. Choose another with `make PYTHON=...`.
PYTHON ?= $(shell for p in python3 python3.14 python3.13 python3.12 python3.11 python; do \
	$$p -c '$(NEW_ENOUGH)' 2>/dev/null && echo $$p && exit; done; echo python3)
NEW_ENOUGH = import sys; sys.exit(sys.version_info < (3, 11))
VENV ?= .venv
BIN = $(VENV)/bin
PYTEST_FLAGS ?= -n 2

.PHONY: demo test lint schemas

demo: $(VENV)/.installed
	$(BIN)/pecos-stream demo

test: $(VENV)/.installed-dev
	$(BIN)/pytest $(PYTEST_FLAGS)

# mypy names a package by its folder, so it checks gadgets/ as `gadgets`; imports inside it are relative.
lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

schemas: $(VENV)/.installed
	$(BIN)/python schemas/generate.py

$(BIN)/pip:
	@$(PYTHON) -c '$(NEW_ENOUGH)' 2>/dev/null || { \
		echo "pecos-stream needs Python 3.11 or newer, and $(PYTHON) is $$($(PYTHON) -V 2>&1)." >&2; \
		echo "Install a newer one, or name it: make $(MAKECMDGOALS) PYTHON=/path/to/python3.11" >&2; exit 1; }
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/pip
	@echo "Installing pecos-stream and its dependencies into $(VENV). This takes a minute or two."
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[pulseq]'
	@touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/pip
	@echo "Installing pecos-stream and its development tools into $(VENV). This takes a minute or two."
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[dev]'
	@touch $@ $(VENV)/.installed
