PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# These reach every solver: the docstrings' examples, and the tests of the kernels and the runtime.
QUICK = jaxdfo tests/kernels tests/runtime tests/test_bases.py tests/test_package.py
# These compare the solvers' numbers with those of other solvers, and of earlier releases.
NUMERICAL = $(QUICK) tests/recovery/test_certify.py tests/recovery/test_recover.py \
	tests/recovery/test_recover_tracing.py tests/models/test_estimate.py \
	tests/studies/test_trials.py tests/studies/test_sweep.py tests/studies/test_simplex.py \
	tests/optimize/test_step.py tests/optimize/test_contract.py
# Tests spend their time compiling, so `make test` leaves the machine code unoptimised.
COMPILER = --xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1 \
	--xla_disable_hlo_passes=tree_reduction_rewriter $$(XLA_FLAGS=$(EMITTERS) $(BIN)/python -c \
	'import jaxlib.xla_client as x; x.make_cpu_client()' 2>/dev/null && echo $(EMITTERS))
# JAX 0.10 has this flag and 0.12 does not. XLA aborts on an unknown flag, so it is tried first.
EMITTERS = --xla_cpu_use_fusion_emitters=false
# The tests keep their programs between runs, and compile again only those that an edit changes.
STORE = $(abspath build/compiled/$(notdir $(VENV)))
JAXLIB = $(shell $(BIN)/python -c 'import jaxlib.version as v; print(v.__version__)')
CUDA = build/cuda-$(JAXLIB)

.PHONY: demo test test-optimised test-quick test-oldest test-newest test-wheel test-cuda-compile \
	lint docs bench-install

demo: $(VENV)/.installed
	$(BIN)/jaxdfo sweep --n 20 --nested --out demo

test: $(VENV)/.installed-test
	XLA_FLAGS="$$(echo $(COMPILER) $$XLA_FLAGS)" OPENBLAS_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= \
		JAXDFO_CACHE="$(STORE)" $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist loadfile $(TESTS)

test-optimised:
	$(MAKE) test COMPILER=

test-quick:
	$(MAKE) test TESTS="$(QUICK)"

# Python 3.11 gives `make test` a later patch of the same JAX. So this only calls each public
# function, and checks the store of programs, which leans on JAX's internals.
test-oldest:
	$(MAKE) test TESTS="jaxdfo tests/runtime/test_compiling.py" VENV=.venv-oldest \
		PINS="jax==0.10.0 jaxlib==0.10.0"

test-newest:
	$(MAKE) test-optimised TESTS="$(NUMERICAL)" VENV=.venv-newest PINS="--upgrade jax"

# The wheel, with only its declared dependencies, run from outside the checkout.
test-wheel:
	$(PYTHON) -m venv --clear .venv-wheel
	.venv-wheel/bin/python -m pip install --quiet .
	cd .venv-wheel && bin/jaxdfo sweep --n 4 --trials 20 && bin/jaxdfo sweep --n 10 --nested \
		&& cd lib/*/site-packages/jaxdfo && ls py.typed kernels/l1/certify/walk/block.cu

# JAX's CUDA compiler, NVRTC and NVIDIA's assembler, without the libraries that only a GPU needs.
# The emulation of the walk's kernel also needs g++, with ThreadSanitizer.
test-cuda-compile: $(VENV)/.installed-test
	test -f $(CUDA)/.installed-nvrtc || { $(BIN)/python -m pip install --quiet --no-deps --upgrade \
		--target $(CUDA) jax-cuda12-plugin==$(JAXLIB) jax-cuda12-pjrt==$(JAXLIB) \
		nvidia-cuda-nvcc-cu12 nvidia-cuda-nvrtc-cu12 'cuda-bindings==12.*' cuda-pathfinder \
		&& touch $(CUDA)/.installed-nvrtc; }
	PYTHONPATH=$(CUDA) $(BIN)/python -c 'import jax_cuda12_plugin'
	JAXDFO_TEST_CUDA=1 JAX_PLATFORMS=cpu PYTHONPATH=$(abspath $(CUDA)) \
		LD_LIBRARY_PATH=$(abspath $(CUDA))/nvidia/cuda_nvrtc/lib \
		$(BIN)/python -m pytest -q -n auto --maxprocesses 4 tests/cuda $(TESTS)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.installed-docs
	PATH="$(abspath $(BIN)):$$PATH" mkdocs build --strict

bench-install: $(VENV)/.installed-bench

$(BIN)/python:
	$(PYTHON) -m venv $(VENV) || { rm -rf $(VENV); echo "On Debian and Ubuntu, install python3-venv first."; exit 1; }

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable .
	touch $@

$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile $(PINS) --editable ".[$*]"
	touch $@
