VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.ready

.PHONY: setup test demo lint docs

setup: $(READY)

test: setup
	$(BIN)/bayes-ldv compile --no-progress
	$(BIN)/python -m pytest -n 2 --dist worksteal

demo: setup
	$(BIN)/bayes-ldv fit models/heckman_mroz.toml

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# A broken link is an error.
docs: $(VENV)/.docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs --doctree-dir build/doctrees . build/site
	@echo "Open build/site/index.html"

$(VENV)/.docs: $(READY)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt -e ".[docs]"
	@touch $@

# pip comes last in a new environment, so one whose making was cut short is made again.
$(BIN)/pip:
	@python=$$(PYTHON="$(PYTHON)" sh scripts/find_python.sh) && echo "Making $(VENV) with $$python" && \
	"$$python" -m venv $(VENV)

$(READY): pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing bayes_ldv and its dependencies. The first time takes a few minutes."
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --compile -c constraints.txt -e ".[dev]"
	$(BIN)/python -m compileall -q bayes_ldv
	@touch $@
