PYTHON ?= python3
SERVE_VENV ?= .venv
DEV_VENV ?= .venv-dev

READERS = $(patsubst tests/readers/%.txt,.venv-readers/%/installed,$(wildcard tests/readers/*.txt))

.PHONY: serve test test-slow readers image-base dev lint docs openapi constraints wheels models

# For example: make serve ARGS="--port 9000 --workers 2"
serve: $(SERVE_VENV)/installed
	$(SERVE_VENV)/bin/gwpdet-serve $(ARGS)

test: dev
	$(pytest) -m "not slow" --numprocesses auto --maxprocesses 8 --dist worksteal $(ARGS)

# Three workers even on two cores, because many of these wait for a server or an installer.
test-slow: dev readers image-base
	$(pytest) -m slow --numprocesses 3 --dist loadgroup $(ARGS)

# Other codes' readers of injection files. Their requirements conflict, so each has an environment of its own.
readers: $(READERS)

# The tests build the real Dockerfile on this stand-in for its base image, which also holds every wheel that it installs.
image-base: $(if $(shell command -v mmdebstrap),.image/base.tar)

# Without these limits, glibc fetches each large array from the system anew. OpenBLAS's idle threads would spin on
# the other workers' cores. The tests also start many interpreters.
pytest = MALLOC_MMAP_THRESHOLD_=33554432 MALLOC_TRIM_THRESHOLD_=268435456 OPENBLAS_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= \
	$(DEV_VENV)/bin/python -m pytest

dev: $(DEV_VENV)/installed

lint: dev
	$(DEV_VENV)/bin/ruff check .
	$(DEV_VENV)/bin/ruff format --check .
	$(DEV_VENV)/bin/mypy
	$(DEV_VENV)/bin/lint-imports

# The manual, as a static site in site/. A broken link, or a page that mkdocs.yml does not list, fails the build.
docs: dev
	$(DEV_VENV)/bin/mkdocs build --strict

openapi: dev
	$(DEV_VENV)/bin/gwpdet-serve --schema > openapi/.draft && mv openapi/.draft openapi/openapi.json
	$(DEV_VENV)/bin/python scripts/option_types.py > openapi/.draft && mv openapi/.draft gwpdet/option_types.py

constraints: dev
	$(DEV_VENV)/bin/uv pip compile --quiet --upgrade --universal --all-extras --python-version 3.11 \
		--no-header --no-annotate pyproject.toml --output-file constraints.txt

# Every shipped model. After an interruption, run it again to resume.
models: dev
	OPENBLAS_NUM_THREADS=1 $(DEV_VENV)/bin/gwpdet-train gwtc5 et_2ce et ce o5 asharp --store model_store --jobs 2 $(ARGS)

# The service has wheels on every platform and Python that the README names.
PLATFORMS = x86_64-manylinux_2_28 aarch64-manylinux_2_28 aarch64-apple-darwin x86_64-apple-darwin
TARGETS = $(filter-out x86_64-apple-darwin@3.14,$(foreach version,3.11 3.12 3.13 3.14,$(PLATFORMS:=@$(version))))
wheels: dev
	@for target in $(TARGETS); do echo "Resolving $$target"; \
		case $$target in *3.14) export MACOSX_DEPLOYMENT_TARGET=14.0;; *) export MACOSX_DEPLOYMENT_TARGET=13.0;; esac; \
		$(call pins_with_wheels,$(DEV_VENV)) --python-platform $${target%@*} --python-version $${target#*@} || exit; done

# uv keeps the pins that it finds in its output, but for any that have no wheel for the machine.
pins_with_wheels = cp constraints.txt $(1)/pins.txt && $(1)/bin/uv pip compile --quiet --python $(1)/bin/python \
	--only-binary :all: pyproject.toml --output-file $(1)/pins.txt
install = $(@D)/bin/uv pip install --quiet --compile-bytecode --python $(@D)/bin/python

define new_environment
@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "gwpdet needs Python 3.11 or newer: make PYTHON=python3.11")'
$(PYTHON) -m venv $(@D)
$(@D)/bin/python -m pip install --quiet --constraint constraints.txt uv
endef

$(SERVE_VENV)/installed: pyproject.toml constraints.txt
	$(new_environment)
	$(call pins_with_wheels,$(@D))
	$(install) --constraint $(@D)/pins.txt --editable .
	touch $@

$(DEV_VENV)/installed: pyproject.toml constraints.txt
	$(new_environment)
	$(install) --constraint constraints.txt --editable '.[train,fit,dask,docs,dev]'
	touch $@

# pip installs PyTorch, so that a local CPU build is used if pip is set up to find one.
.venv-readers/%/installed: tests/readers/%.txt | $(DEV_VENV)/installed
	$(DEV_VENV)/bin/uv venv --quiet --clear --python $(DEV_VENV)/bin/python $(@D)
	for torch in $$(grep ^torch $<); do \
		$(DEV_VENV)/bin/python -m pip --python $(@D)/bin/python install --quiet --no-compile $$torch || exit; done
	$(DEV_VENV)/bin/uv pip install --quiet --python $(@D)/bin/python --requirement $<
	touch $@

.image/base.tar: pyproject.toml constraints.txt | $(DEV_VENV)/installed
	rm -rf $(@D) && mkdir -p $(@D)/wheels
	$(DEV_VENV)/bin/uv pip compile --quiet --python-version 3.11 --constraint constraints.txt pyproject.toml > $(@D)/pins.txt
	$(DEV_VENV)/bin/python -m pip download --quiet --python-version 3.11 --only-binary :all: --dest $(@D)/wheels \
		--requirement $(@D)/pins.txt hatchling
	printf '[global]\nno-index = true\nfind-links = /wheels\n' > $(@D)/pip.conf
	mmdebstrap --quiet --variant essential --include python3,python3-venv,python-is-python3,passwd,libstdc++6 \
		--dpkgopt force-unsafe-io --customize-hook 'copy-in $(@D)/wheels /' --customize-hook 'copy-in $(@D)/pip.conf /etc' \
		bookworm $(@D)/draft.tar
	rm -r $(@D)/wheels && mv $(@D)/draft.tar $@
