PYTHON ?= python3
SERVE_VENV ?= .venv
DEV_VENV ?= .venv-dev

.PHONY: serve test dev lint openapi constraints

# For example: make serve ARGS="--port 9000 --workers 2"
serve: $(SERVE_VENV)/installed
	$(SERVE_VENV)/bin/gwpdet-serve $(ARGS)

test: dev
	$(DEV_VENV)/bin/python -m pytest $(ARGS)

dev: $(DEV_VENV)/installed

lint: dev
	$(DEV_VENV)/bin/ruff check .
	$(DEV_VENV)/bin/ruff format --check .
	$(DEV_VENV)/bin/mypy
	$(DEV_VENV)/bin/lint-imports

openapi: dev
	$(DEV_VENV)/bin/gwpdet-serve --schema > openapi/.draft && mv openapi/.draft openapi/openapi.json

constraints: dev
	$(DEV_VENV)/bin/uv pip compile --quiet --upgrade --universal --all-extras --python-version 3.11 \
		--no-header --no-annotate pyproject.toml --output-file constraints.txt

$(DEV_VENV)/installed: EXTRAS = [train,jax,dask,dev]
$(SERVE_VENV)/installed $(DEV_VENV)/installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "gwpdet needs Python 3.11 or newer: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --constraint constraints.txt uv
	$(@D)/bin/uv pip install --quiet --compile-bytecode --python $(@D)/bin/python \
		--constraint constraints.txt --editable '.$(EXTRAS)'
	touch $@
