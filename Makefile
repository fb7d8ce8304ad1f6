PYTHON ?= python3
VENV ?= .venv
CONSTRAINTS ?= constraints.txt
# MITK has wheels for Python 3.12 only.
MITK_PYTHON ?= $(firstword $(wildcard $(HOME)/.pyenv/versions/3.12*/bin/python) python3.12)
CONSEMA_DATA ?= ../shared/data
export CONSEMA_DATA
# pip compiles nothing here, so without a bytecode cache each import of MONAI takes four times as long.
unexport PYTHONDONTWRITEBYTECODE

BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --constraint $(CONSTRAINTS)

.PHONY: demo test test-slow test-tools lint docs bench results tutorials configs test-lowest

demo: $(VENV)/.package
	$(BIN)/monai-consema demo

test: $(VENV)/.dev
	$(BIN)/python -m pytest --quiet --numprocesses auto --dist worksteal -m "not slow and not tools"

test-slow: $(VENV)/.dev $(VENV)/.docs $(VENV)/.tutorials
	$(BIN)/python -m pytest --quiet --numprocesses auto --dist worksteal -m slow

test-tools: $(VENV)/.dev $(VENV)/.tools .venv-slicer/.ready .venv-nnunet/.ready .venv-mitk/.ready .venv-dicom3tools/.ready \
		.venv-monailabel/.ready
	$(BIN)/python -m pytest --quiet --numprocesses auto --dist loadfile -m tools tests/tools

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# From nothing, since Sphinx does not check the links of a page that has not changed.
docs: $(VENV)/.docs
	rm -rf build/docs
	$(BIN)/python -m sphinx --quiet --fail-on-warning --conf-dir docs/site \
		--doctree-dir build/docs/doctrees . build/docs/html
	@echo "Open build/docs/html/index.html"

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks $(CONSEMA_DATA)

results: $(VENV)/.dev $(VENV)/.tutorials
	$(BIN)/python -m benchmarks.results $(CONSEMA_DATA)

tutorials: $(VENV)/.dev $(VENV)/.tutorials
	$(BIN)/python -m tests.notebooks

configs: $(VENV)/.package
	$(BIN)/python -m monai_consema.bundle.overlay_files configs

# The tests, with every dependency at the lower bound that pyproject.toml gives.
# transformers needs a later torch than the package does, so the tutorial that uses it is left out.
test-lowest: export PYTEST_ADDOPTS = -k "not test_the_papers_experiment_runs"
test-lowest:
	mkdir -p .venv-lowest
	sed -n 's/\[distributed\]//; s/.*"\([A-Za-z][^" ]*\)>=\([0-9.]*\)".*/\1==\2/p' pyproject.toml \
		> .venv-lowest/lowest.txt
	$(MAKE) VENV=.venv-lowest CONSTRAINTS=.venv-lowest/lowest.txt test test-slow

# torch goes first and alone, so that no other package picks its version.
$(VENV)/.package: pyproject.toml $(CONSTRAINTS)
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(INSTALL) torch
	$(INSTALL) --editable .
	touch $@

$(addprefix $(VENV)/.,dev docs tutorials tools bench): $(VENV)/.%: $(VENV)/.package
	$(INSTALL) --editable '.[$*]'
	touch $@

.venv-slicer/.ready .venv-nnunet/.ready: .venv-%/.ready: tests/tools/requirements/%.txt
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --no-compile --requirement $<
	touch $@

.venv-monailabel/.ready: tests/tools/requirements/monailabel.txt pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --no-compile --requirement $< --editable .
	$(@D)/bin/python -m pip install --quiet --no-compile --no-deps monailabel==0.8.5
	touch $@

.venv-mitk/.ready: tests/tools/requirements/mitk.txt
	if $(MITK_PYTHON) -m venv $(@D); then \
		$(@D)/bin/python -m pip install --quiet --no-compile --requirement $< && touch $@; \
	else echo "There is no Python 3.12 (MITK_PYTHON), so the tests with MITK are skipped."; fi

# Debian's package, unpacked and not installed.
.venv-dicom3tools/.ready:
	mkdir -p $(@D)
	cd $(@D) && { apt-get download dicom3tools || { apt-get update && apt-get download dicom3tools; }; }
	dpkg --extract $(@D)/dicom3tools_*.deb $(@D)
	touch $@
