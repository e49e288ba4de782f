# Needs only Python 3.11 or later, and make. Each target sets up what it uses.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
FRANKA_SIM := $(VENV)/franka-sim
ROS := $(VENV)/ros
LEROBOT_PYTHON ?= python3.12
LEROBOT_VENV ?= $(VENV)/lerobot
PIP := -m pip install --quiet --disable-pip-version-check
INSTALL := $(BIN)/python $(PIP) -c constraints.txt
# On any other processor, the wheel's kernels are for that model alone.
COMMON_PROCESSOR = $(shell grep -qw avx2 /proc/cpuinfo && echo NUMBA_CPU_NAME=x86-64-v3 NUMBA_CPU_FEATURES=)

.PHONY: run test test-lerobot tools lint wheel clean
.NOTPARALLEL:

run: $(VENV)/.run
	$(BIN)/ulna run triangle --plot

test: tools $(VENV)/.test $(FRANKA_SIM)/.ready $(ROS)/.ready
	$(BIN)/ulna compile
	$(BIN)/python -m pytest -n 2 --dist worksteal

# LeRobot takes 6 GB, so this is no part of `test`.
test-lerobot: $(VENV)/.test $(LEROBOT_VENV)/.ready
	$(BIN)/ulna compile
	LEROBOT_VENV=$(abspath $(LEROBOT_VENV)) $(BIN)/python -m pytest tests/bridges/lerobot_commands.py

tools:
	@.ci/install-tools $(PYTHON)

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy -p ulna

# The kernels are in the package only during the build, so that the checkout compiles its own.
wheel: $(VENV)/.test
	rm -rf build/kernels ulna/kernels
	ULNA_CACHE=build/kernels $(COMMON_PROCESSOR) $(BIN)/ulna compile
	trap 'rm -rf ulna/kernels' EXIT; cp -r build/kernels ulna && $(BIN)/python -m build --outdir dist .

clean:
	rm -rf $(VENV) build dist .mypy_cache .ruff_cache .pytest_cache

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Ulna needs Python 3.11 or later: make PYTHON=python3.12")'
	@$(PYTHON) -c 'import ensurepip' 2>/dev/null || { echo 'Python cannot make environments. On Debian: sudo apt-get install python3-venv'; exit 1; }
	$(PYTHON) -m venv $(VENV)

$(VENV)/.run: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing Ulna into $(VENV)"
	$(INSTALL) -e .
	@touch $@

$(VENV)/.test: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing Ulna and its test tools into $(VENV)"
	$(INSTALL) -e '.[test]'
	@touch $@ $(VENV)/.run

# It has no use without pylibfranka, which is not built for every Python and processor.
$(FRANKA_SIM)/.ready: tests/support/franka_sim.txt | $(VENV)/.test
	@if $(BIN)/python -c 'import pylibfranka' 2>/dev/null; then \
		echo "Installing franka-sim into $(FRANKA_SIM)" && \
		$(BIN)/python -m venv $(FRANKA_SIM) && $(FRANKA_SIM)/bin/python $(PIP) -r $< && touch $@; \
	fi

$(ROS)/.ready: tests/support/ros.txt | $(BIN)/python
	@echo "Installing rclpy into $(ROS)"
	$(BIN)/python -m venv --clear $(ROS)
	$(ROS)/bin/python $(PIP) --no-deps -r $<
	@touch $@

$(LEROBOT_VENV)/.ready: pyproject.toml tests/support/lerobot.txt $(wildcard deploy/lerobot_robot_ulna/*) | $(BIN)/python
	@$(LEROBOT_PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 12))' || { echo 'LeRobot needs Python 3.12: make test-lerobot LEROBOT_PYTHON=/path/to/python3.12'; exit 1; }
	@echo "Installing LeRobot and the plug-in into $(LEROBOT_VENV)"
	$(LEROBOT_PYTHON) -m venv $(LEROBOT_VENV)
	$(LEROBOT_VENV)/bin/python $(PIP) -c tests/support/lerobot.txt -e . ./deploy/lerobot_robot_ulna
	@touch $@
