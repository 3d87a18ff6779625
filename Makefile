# Each target sets up the virtual environment that it needs. None needs root, except that
# bench and load do where `unshare -rn` is not allowed.
# ARGS goes to the program behind a target: make run ARGS="--upstream 192.0.2.1"

PYTHON ?= python3
VENV ?= .venv
TESTS ?= tests
FUZZ_SECONDS ?= 60

BIN = $(abspath $(VENV))/bin
TRIAL = PATH="$(BIN):$$PATH" "$(BIN)/python" -m twisted.trial --temp-directory=_trial_temp_$@
FUZZERS = queries replies stored hits

.PHONY: run demo test test-c test-python test-packaging lint bench load fuzz clean

# Without exec, a SIGTERM to make ends only the shell, and the server keeps its port.
run: $(VENV)/has-all
	exec "$(BIN)/twistd" -n --pidfile= dnscache $(ARGS)

demo: $(VENV)/has-all
	@"$(BIN)/python" -m benchmarks.demo

test: test-c test-python

test-c: $(VENV)/has-dev
	TXDNSCACHE_PURE_PYTHON= $(TRIAL) $(ARGS) $(TESTS)

test-python: $(VENV)/has-dev
	TXDNSCACHE_PURE_PYTHON=1 $(TRIAL) $(ARGS) $(TESTS)

test-packaging: $(VENV)/has-dev
	$(TRIAL) $(ARGS) tests.check_packaging

lint: $(VENV)/has-dev
	"$(BIN)/ruff" check
	"$(BIN)/ruff" format --check
	"$(BIN)/mypy"
	"$(BIN)/lint-imports"

bench: $(VENV)/has-bench
	@"$(BIN)/python" -m benchmarks.speed $(ARGS)

load: $(VENV)/has-bench
	@"$(BIN)/python" -m benchmarks.load $(ARGS)

fuzz: $(FUZZERS:%=fuzz-%)

# build/ takes the input that makes a fuzzer fail.
fuzz-%: $(VENV)/has-fuzz
	mkdir -p build
	"$(BIN)/python" -m fuzz.$* -max_total_time=$(FUZZ_SECONDS) -artifact_prefix=build/ $(ARGS)

clean:
	rm -rf "$(VENV)" build dist *.egg-info _trial_temp* txdnscache/server/*.so

$(VENV)/pyvenv.cfg:
	$(PYTHON) -m venv "$(VENV)" || { rm -f "$@"; exit 1; }

# The project with one of its extras, and the C module built in place.
.PRECIOUS: $(VENV)/has-%
$(VENV)/has-%: pyproject.toml setup.py txdnscache/server/_hits.c | $(VENV)/pyvenv.cfg
	"$(BIN)/python" -m pip install --quiet --editable ".[$*]"
	touch "$@"
