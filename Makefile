PYTHON ?= python3
BIN := .venv/bin
OLDEST := .venv-oldest
FOR_HLOC := .venv/pycolmap-3.13
PLATFORMS := x86_64-manylinux_2_28 x86_64-pc-windows-msvc aarch64-apple-darwin
# The SLURM tests mostly wait, so they go first and two cores keep three processes busy.
PYTEST_FLAGS ?= --numprocesses=3 --dist=loadfile --no-loadscope-reorder

.PHONY: install demo test test-quick test-hloc lint test-gpu test-oldest check-wheels

install: .venv/installed

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --editable '.[slurm,dinov2,dev]'
	$(BIN)/pip install --no-deps --upgrade --target $(FOR_HLOC) pycolmap==3.13.0
	touch $@

demo: install
	$(BIN)/mvref demo

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

# One thread in each test process: they share the cores.
test: install
	$(MAKE) --jobs=2 lint test-hloc
	OMP_NUM_THREADS=1 $(BIN)/pytest $(PYTEST_FLAGS)

test-quick: install
	OMP_NUM_THREADS=1 $(BIN)/pytest -m 'not slow' $(PYTEST_FLAGS)

# hloc needs pycolmap 3.13, so the keypoints are also tested under that.
test-hloc: install
	PYTHONPATH=$(FOR_HLOC) OMP_NUM_THREADS=1 $(BIN)/pytest $(PYTEST_FLAGS) -m 'not slow' \
		tests/keypoints tests/io/colmap tests/io/hloc tests/colmap_api tests/matching

# Needs an NVIDIA GPU, and fails without one.
test-gpu: install
	$(BIN)/pytest tests/gpu

# The oldest releases have wheels for Python 3.11 and 3.12 only.
$(OLDEST)/installed: pyproject.toml
	$(PYTHON) -m venv $(OLDEST)
	$(PYTHON) .ci/oldest.py > $(OLDEST)/pins.txt
	$(OLDEST)/bin/pip install --no-compile --constraint $(OLDEST)/pins.txt --editable '.[slurm,dinov2,dev]'
	touch $@

# The quick tests, which need no real data or cluster, with every dependency at its lower bound.
test-oldest: $(OLDEST)/installed
	MVREF_TEST_DATA= MVREF_TEST_SLURM= OMP_NUM_THREADS=1 \
		$(OLDEST)/bin/pytest --ignore=tests/test_install.py $(PYTEST_FLAGS)

# Fails if a dependency, direct or not, would have to be compiled. Hydra's parser is pure Python with no wheel.
# uv, unlike pip, evaluates the markers for the platform that it is given.
check-wheels: install
	for platform in $(PLATFORMS); do for python in 3.11 3.12 3.13; do \
		MACOSX_DEPLOYMENT_TARGET=14.0 $(BIN)/uv pip compile --quiet pyproject.toml --only-binary :all: \
			--no-binary antlr4-python3-runtime --python-platform $$platform --python-version $$python \
			> /dev/null || exit 1; \
		echo "$$platform, Python $$python: every dependency has a wheel"; \
	done; done
