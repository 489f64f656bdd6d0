# Every target sets up what it needs in .venv, at the versions in constraints.txt.

PYTHON ?= python3
DATA ?= data
BIN := .venv/bin
INSTALL := $(BIN)/uv pip install --quiet --python $(BIN)/python --constraints constraints.txt
OLDEST := .venv/oldest
TUNED := OMP_NUM_THREADS=1 NUMPY_MADVISE_HUGEPAGE=0 MIMALLOC_ALLOW_THP=0
PYTEST := pytest -q --dist worksteal
export OPENBLAS_NUM_THREADS := 1
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install demo test test-services test-oldest quick-tier programs bytecode lint reference bench protection paper fuzz lock

install: .venv/run

demo: .venv/run
	$(BIN)/tabularmark demo

# The linters run beside the tests.
test: .venv/dev
	$(MAKE) --jobs 2 lint quick-tier

quick-tier: bytecode
	$(TUNED) $(BIN)/$(PYTEST) -n auto --maxprocesses 8 -m "not services"

# These tests wait much of the time, so they get more workers than two cores have.
test-services: programs bytecode
	$(TUNED) $(BIN)/$(PYTEST) -n 3 -m services

# The test tools are the newest that go with those versions.
test-oldest: $(BIN)/uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(OLDEST)
	$(BIN)/uv pip compile --quiet pyproject.toml --all-extras --resolution lowest-direct --python $(OLDEST) \
		--output-file $(OLDEST)/versions.txt
	$(BIN)/uv pip install --quiet --compile-bytecode --python $(OLDEST) --requirements $(OLDEST)/versions.txt \
		--editable . --group dev
	.ci/install-programs "$(CURDIR)/$(OLDEST)"
	$(TUNED) $(OLDEST)/bin/$(PYTEST) -n 3

programs: .venv/dev
	.ci/install-programs "$(CURDIR)/.venv"

# Compiles what the tests import once, and not in each of their processes.
bytecode: .venv/dev
	$(BIN)/pytest --collect-only -q > /dev/null

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-logo
	$(BIN)/mypy

# Writes the generated parts of docs/commands.md and docs/settings.md.
reference: .venv/dev
	$(BIN)/python -m tests.docs.reference

bench: .venv/bench
	$(BIN)/python -m benchmarks.speed "$(DATA)" $(ONLY)

protection: .venv/bench
	for part in $(or $(ONLY),verdicts disguises attacks slices economy shares rows derived strangers calibration stealth coalitions); do \
		$(BIN)/python -m benchmarks.tracing.$$part "$(DATA)" || exit; \
	done

paper: .venv/bench
	$(BIN)/python -m benchmarks.paper "$(DATA)"

fuzz: .venv/fuzz
	$(BIN)/python -m benchmarks.fuzz -max_total_time=600 -artifact_prefix=.venv/

lock: $(BIN)/uv
	$(BIN)/uv pip compile --quiet pyproject.toml --all-extras --group dev --group bench --group fuzz \
		--universal --python-version 3.11 --no-header --no-annotate --output-file constraints.txt

$(BIN)/uv:
	$(PYTHON) -c 'import sys; sys.exit(0 if (3, 11) <= sys.version_info < (3, 15) else "Python 3.11 to 3.14 is needed; name one with PYTHON=")'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet uv==0.13.15

.venv/run: pyproject.toml constraints.txt | $(BIN)/uv
	$(INSTALL) --compile-bytecode --editable .
	touch $@

.venv/dev .venv/bench .venv/fuzz: .venv/%: pyproject.toml constraints.txt | $(BIN)/uv
	$(INSTALL) --editable '.[postgres,sftp,gcs,azure,dask,delta,pdf,ml]' --group $*
	touch $@
