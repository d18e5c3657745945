PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint install

demo: install
	$(BIN)/ubf-gym demo

test: .venv/test-installed
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile

# mypy cannot follow setuptools' package-dir, so it checks a copy of the installed layout.
lint: .venv/test-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build/typed && mkdir -p build/typed && cp -r ubf_gym build/typed/
	cp -r wrappers agents benchmarks build/typed/ubf_gym/
	cd build/typed && ../../$(BIN)/mypy --config-file ../../pyproject.toml --cache-dir ../../.mypy_cache ubf_gym

install: .venv/installed

# Torch's CPU build goes first, if pip's sources offer one: the default build is gigabytes larger.
.venv/torch-installed:
	$(PYTHON) -m venv .venv
	cpu=$$($(BIN)/pip index versions torch 2>/dev/null | grep -o '[0-9][0-9.]*+cpu' | head -n 1); \
	if [ -n "$$cpu" ]; then $(BIN)/pip install -q "torch==$$cpu"; fi
	touch $@

.venv/installed: pyproject.toml .venv/torch-installed
	$(BIN)/pip install -q -e .
	touch $@

.venv/test-installed: pyproject.toml .venv/torch-installed
	$(BIN)/pip install -q -e ".[test]"
	touch $@ .venv/installed
