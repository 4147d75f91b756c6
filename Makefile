PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint types windows-types install bench docs screenshots

demo: install
	$(BIN)/python -m sim

# The tests start hundreds of processes, each of which might otherwise compile our code anew.
# Many tests wait for a process or a stream, so three workers keep two cores busy.
# By default the files with the fewest tests run last, and those are the slowest.
test: lint
	$(BIN)/python -m compileall -q fedeeg models study client server sim
	$(BIN)/python -m pytest --numprocesses 3 --dist loadfile --no-loadscope-reorder

docs: install
	$(BIN)/python docs/reference.py
	$(BIN)/sphinx-build --fail-on-warning --fresh-env --quiet --doctree-dir build/doctrees docs build/docs
	@echo "The manual is in build/docs/index.html"

screenshots: install
	FEDEEG_SCREENSHOTS=docs/images $(BIN)/python -m pytest tests/manual/test_tutorials.py

bench: install
	$(BIN)/python -m pip install --constraint constraints.txt --editable '.[bench]'
	$(BIN)/python -m benchmarks --json

lint: install
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(MAKE) --no-print-directory --jobs 2 types windows-types
	$(BIN)/lint-imports

types: install
	$(BIN)/mypy

windows-types: install
	$(BIN)/mypy --platform win32 --cache-dir .mypy_cache/win32 -p fedeeg -p client -p server -p sim

install: .venv/.installed

.venv/.installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit("fedeeg needs Python 3.11 or later. Try: make PYTHON=python3.11" if sys.version_info < (3, 11) else 0)'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --constraint constraints.txt --editable '.[dev]'
	touch $@
