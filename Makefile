PYTHON ?= python3
SCALE ?= cpu
FOR_PYTHON ?= $(shell $(PYTHON) -c 'import sysconfig; print(sysconfig.get_python_version())')
BIN := .venv/bin
FIGURES := $(patsubst experiments/figures/%.yaml,fig-%,$(wildcard experiments/figures/*.yaml))

.PHONY: demo setup test test-slow test-lowest fuzz fuzz-crashes lint figures $(FIGURES) bench bench-accuracy bench-bodies bench-built-ins bench-coverage bench-fluxes bench-headline bench-paper bench-peers bench-scaling bench-trust gpu-check wheels
# Timed jobs slow each other many times over.
.NOTPARALLEL:

demo: setup
	$(BIN)/martnet train problem=steering6d trainer.steps=3500

setup: .venv/.dev

# One stamp for each extra of pyproject.toml.
.venv/.dev .venv/.bench: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[$(@:.venv/.%=%)]'
	touch $@

# Many tests start the command, which need not compile itself each time.
test: setup
	$(BIN)/python -m compileall -q martnet_cli
	$(BIN)/pytest -n 2 -q $(ARGS)

test-slow: setup
	$(BIN)/pytest -n 2 -q -m slow $(ARGS)

# The tests under the lowest versions that pyproject.toml allows. It needs Python 3.11.
test-lowest:
	$(PYTHON) -m venv --clear .venv-lowest
	grep -oE '[A-Za-z0-9-]+>=[0-9.]+' pyproject.toml | sed 's/>=/==/' > .venv-lowest/floors.txt
	.venv-lowest/bin/pip install --quiet --constraint .venv-lowest/floors.txt --editable '.[dev]'
	.venv-lowest/bin/pytest -n 2 -q $(ARGS)

fuzz: setup
	OMP_NUM_THREADS=1 $(BIN)/python -m benchmarks.fuzz answers $(ARGS)

fuzz-crashes: setup
	$(BIN)/python -m benchmarks.fuzz crashes $(ARGS)

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

figures: setup
	$(BIN)/python -m benchmarks.paper_figures --scale $(SCALE)

$(FIGURES): fig-%: setup
	$(BIN)/python -m benchmarks.paper_figures --scale $(SCALE) --figures $*

bench: bench-peers bench-scaling

bench-headline: setup .venv/.bench
	$(BIN)/python -m benchmarks.headline $(ARGS)

bench-accuracy: setup
	$(BIN)/python -m benchmarks.accuracy $(ARGS)

bench-bodies: setup
	$(BIN)/python -m benchmarks.bodies $(ARGS)

bench-built-ins: setup
	OMP_NUM_THREADS=1 $(BIN)/python -m benchmarks.built_ins $(ARGS)

bench-trust: setup
	$(BIN)/python -m benchmarks.trust $(ARGS)

bench-coverage: setup
	$(BIN)/python -m benchmarks.coverage $(ARGS)

bench-fluxes: setup
	$(BIN)/python -m benchmarks.flux_coverage

bench-paper: setup
	$(BIN)/python -m benchmarks.paper_figures --manual

bench-peers: setup .venv/.bench
	$(BIN)/python -m benchmarks.peers $(ARGS)

bench-scaling: setup .venv/.bench
	$(BIN)/python -m benchmarks.scaling

# What a GPU machine's own Python tends to lack. Run this where there is a network.
DOWNLOAD = $(PYTHON) -m pip download --quiet --constraint constraints.txt --dest wheels \
	--only-binary :all: --python-version $(FOR_PYTHON)
wheels:
	rm -rf wheels
	$(PYTHON) -m pip wheel --quiet --wheel-dir wheels 'antlr4-python3-runtime==4.9.*'
	$(DOWNLOAD) --find-links wheels chardet hydra-core pydantic filelock
	$(DOWNLOAD) --no-deps scikit-fem

# It runs the checkout as it is, under the machine's own Python and torch. Their bytecode is kept,
# since an image that has none would compile torch for each of the check's hundred processes.
gpu-check:
	$(if $(wildcard wheels/*.whl),$(PYTHON) -m pip install --quiet --no-index --no-deps --upgrade \
		--target wheels/site wheels/*.whl)
	PYTHONPATH=wheels/site PYTHONDONTWRITEBYTECODE= PYTHONPYCACHEPREFIX=$(CURDIR)/outputs/bytecode \
		$(PYTHON) -m benchmarks.gpu $(ARGS)
