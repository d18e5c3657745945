PYTHON ?= python3
BIN := .venv/bin
SAFETY_GYMNASIUM := safety-gymnasium==1.0.0
LOWEST ?= build/lowest
NEWEST ?= build/newest
NEWEST_PYTHON ?= $(shell .ci/find-python 3.13)

# The short sets for other versions. Only those for the lowest bounds may import torch.
SHORT_TESTS := $(patsubst %,tests/test_%.py,binding dependencies filter native_equality native_idioms qp size)
NEWEST_TESTS := $(SHORT_TESTS) $(patsubst %,tests/test_%.py,differentiable fallback native)
LOWEST_TESTS := $(SHORT_TESTS) \
	tests/test_cli.py::test_train_then_eval \
	tests/test_episodes.py::test_episode_statistics_inside_survive_a_second_draw \
	tests/test_info.py::test_conversion_to_torch_gives_the_codes \
	tests/test_models.py::test_each_algorithm_acts_as_it_did_before_it_was_saved \
	tests/test_tasks.py::test_a_frame_shows_the_proposed_and_the_applied_action

# Torch's CPU build goes first, if pip's sources offer one: the default build is gigabytes larger.
install-torch = cpu=$$($(1)/pip index versions torch 2>/dev/null | grep -o '[0-9][0-9.]*+cpu' | head -n 1); \
	if [ -n "$$cpu" ]; then $(1)/pip install -q $(2) "torch==$$cpu"; fi

.PHONY: demo test test-slow test-cross cross-tools test-lowest test-newest layout docs lint install safety-gymnasium

demo: install
	$(BIN)/ubf-gym demo

test: .venv/test-installed
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile -m "not slow and not cross"

test-slow: .venv/test-installed
	$(BIN)/pytest -n auto --maxprocesses 4 -m slow

# Exported code for AArch64 and Cortex-M, under QEMU.
test-cross: .venv/test-installed cross-tools
	$(BIN)/pytest -n auto --maxprocesses 3 -m cross tests/test_export.py

CROSS_TOOLS := qemu-user qemu-system-arm gcc-aarch64-linux-gnu libc6-dev-arm64-cross \
	gcc-arm-none-eabi libnewlib-arm-none-eabi
SUDO := $(if $(filter 0,$(shell id -u)),,sudo)

# On Debian or Ubuntu.
cross-tools:
	dpkg -s $(CROSS_TOOLS) > /dev/null 2>&1 || \
		($(SUDO) apt-get update && $(SUDO) apt-get install -y --no-install-recommends $(CROSS_TOOLS))

# Compiling only the modules that get imported is much quicker than letting pip compile them all.
test-lowest test-newest: export PYTHONDONTWRITEBYTECODE :=

# Every dependency at its lower bound in pyproject.toml, with the extras but for `peers` and tools.
test-lowest:
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/python .ci/requirements.py lowest > $(LOWEST)/constraints.txt
	$(call install-torch,$(LOWEST)/bin,--no-compile --no-deps)
	$(LOWEST)/bin/pip install -q --no-compile -c $(LOWEST)/constraints.txt -e ".[dask,mujoco]" \
		array-api-compat hypothesis pytest sb3-contrib
	$(LOWEST)/bin/pytest -q -p no:cacheprovider $(LOWEST_TESTS)

# Python 3.13 and the newest release of everything, JAX above all, but without torch.
test-newest:
ifeq ($(NEWEST_PYTHON),)
	@echo "Skipping test-newest: there is no Python 3.13 on PATH or under pyenv."
else
	$(NEWEST_PYTHON) -m venv --clear $(NEWEST)
	$(NEWEST)/bin/python .ci/requirements.py without-training > $(NEWEST)/requirements.txt
	$(NEWEST)/bin/pip install -q --no-compile -r $(NEWEST)/requirements.txt
	$(NEWEST)/bin/pip install -q --no-deps -e .
	$(NEWEST)/bin/pip list | grep '^jax '
	$(NEWEST)/bin/pytest -q -p no:cacheprovider $(NEWEST_TESTS)
endif

# mypy and mkdocstrings cannot follow setuptools' package-dir, so they read the installed layout.
layout:
	rm -rf build/typed && mkdir -p build/typed && cp -r ubf_gym build/typed/
	cp -r wrappers agents benchmarks build/typed/ubf_gym/

# The manual as a site, in build/site.
docs: .venv/test-installed layout
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

lint: .venv/test-installed layout
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	cd build/typed && ../../$(BIN)/mypy --config-file ../../pyproject.toml --cache-dir ../../.mypy_cache ubf_gym

install: .venv/installed

# Its own pins, Gymnasium 0.28 and MuJoCo 2.3, would replace the versions that this project needs.
safety-gymnasium: install
	$(BIN)/pip install -q -e ".[mujoco]" pyyaml xmltodict
	$(BIN)/pip install -q --no-deps $(SAFETY_GYMNASIUM)

.venv/torch-installed:
	$(PYTHON) -m venv .venv
	$(call install-torch,$(BIN))
	touch $@

.venv/installed: pyproject.toml .venv/torch-installed
	$(BIN)/pip install -q -e .
	touch $@

# What tests compare with. Its own requirements are either too old, or large and not needed here.
REFERENCES := $(SAFETY_GYMNASIUM) hj-reachability==0.7.0 flax==0.12.8

.venv/test-installed: pyproject.toml .venv/torch-installed
	$(BIN)/pip install -q -e ".[test]" msgpack pyyaml xmltodict
	$(BIN)/pip install -q --no-deps $(REFERENCES)
	touch $@ .venv/installed
