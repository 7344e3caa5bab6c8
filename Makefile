# `make demo` and `make test` set up everything that they need in .venv.
PYTHON ?= python3
TORCH ?= torch==2.13.0
BIN := .venv/bin
NATIVE := $(shell find csrc bench tests -name '*.h' -o -name '*.cpp' -o -name '*.cu' -o -name '*.cuh')
# The demo runs on the CPU, so it compiles the CUDA kernels only where there is a GPU.
DEMO_CUDA := $(if $(shell command -v nvidia-smi),,0)

.PHONY: demo test lint format build docs gpu-check

demo: .venv/demo
	LRI_CUDA_BUILD=$${LRI_CUDA_BUILD-$(DEMO_CUDA)} $(BIN)/python -m tools.native_build
	$(BIN)/python -m bench demo

# Test processes share the cores, so their threads must not spin while they wait.
# Without a GPU, they need only the machine code that they interpret.
test: export TORCH_CUDA_ARCH_LIST ?= $(if $(shell command -v nvidia-smi),,9.0)
test: lint build docs
	OMP_WAIT_POLICY=passive $(BIN)/pytest -n 2 --dist loadgroup

build: .venv/dev
	$(BIN)/python -m tools.native_build

docs: build
	$(BIN)/mkdocs build

# In the active Python, which must have a PyTorch that sees the GPU.
gpu-check:
	$(PYTHON) -m tools.gpu_check

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	@$(BIN)/clang-format --dry-run --Werror $(NATIVE)

format: .venv/dev
	$(BIN)/ruff format .
	@$(BIN)/clang-format -i $(NATIVE)

.venv/torch:
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet '$(TORCH)'
	touch $@

# The package goes in as a link to this checkout, without a build: the targets above build it in place.
# nnU-Net's networks come without their requirements, which would replace PyTorch.
.venv/demo: EXTRA = examples bench
.venv/dev: EXTRA = dev
.venv/demo .venv/dev: .venv/torch pyproject.toml
	$(BIN)/python -m tools.requirements $(EXTRA) > $@.txt
	$(BIN)/pip install --quiet -r $@.txt
	$(if $(filter dev,$(EXTRA)),$(BIN)/pip install --quiet --no-deps dynamic-network-architectures)
	$(BIN)/python -c 'import os, site; print(os.getcwd(), file=open(site.getsitepackages()[0] + "/lri_cuda.pth", "w"))'
	touch $@
