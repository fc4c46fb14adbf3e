PYTHON ?= python3
BIN := .venv/bin

.PHONY: wheel-check setup demo test lint screenshot libiio soapysdr

setup: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@

demo: setup
	$(BIN)/hil demo

test: setup libiio soapysdr
	$(BIN)/pytest --numprocesses auto

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy --platform win32 --cache-dir .mypy_cache/win32
	$(BIN)/mypy --platform darwin --cache-dir .mypy_cache/darwin
	$(BIN)/lint-imports

wheel-check:
	PYTHON=$(PYTHON) .ci/wheel

screenshot: setup
	$(BIN)/python docs/images/screenshot.py

# Only the Pluto driver needs libiio, so a failure here skips its tests and stops nothing.
libiio:
	@$(PYTHON) -c "import ctypes.util as u; exit(not u.find_library('iio'))" || { \
	  sudo=$$([ "$$(id -u)" = 0 ] || echo "sudo -n"); \
	  $$sudo apt-get update -qq && $$sudo apt-get install -y -qq libiio0; \
	} || echo "Could not install libiio0: the Pluto driver's tests will be skipped."

# Likewise for the soapy driver, whose emulator is reached through a small module in C++.
soapysdr:
	@echo '#include <SoapySDR/Config.h>' | c++ -E -x c++ - >/dev/null 2>&1 || { \
	  sudo=$$([ "$$(id -u)" = 0 ] || echo "sudo -n"); \
	  $$sudo apt-get update -qq && \
	  $$sudo apt-get install -y -qq --no-install-recommends g++ libsoapysdr-dev; \
	} || echo "Could not install libsoapysdr-dev: the soapy driver's tests will be skipped."
