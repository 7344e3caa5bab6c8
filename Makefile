# `make demo` and `make test` set up everything that they need in .venv.
PYTHON ?= python3
TORCH ?= torch==2.13.0
BIN := .venv/bin
INSTALL := $(BIN)/pip install --quiet --no-compile
NATIVE := $(shell find csrc bench tests -name '*.h' -o -name '*.cpp' -o -name '*.cu' -o -name '*.cuh')
# The demo runs on the CPU, so it compiles the CUDA kernels only where there is a GPU.
DEMO_CUDA := $(if $(shell command -v nvidia-smi),,0)

.PHONY: demo test lint format build native docs gpu-check

demo: .venv/demo
	LRI_CUDA_BUILD=$${LRI_CUDA_BUILD-$(DEMO_CUDA)} $(BIN)/python -m tools.native_build
	$(BIN)/python -m bench demo

# The native module needs no PyTorch, so it builds while the rest is installed and linted.
# Test processes share the cores, so their threads must not spin while they wait.
# Without a GPU, they need only the machine code that they interpret.
test: export TORCH_CUDA_ARCH_LIST ?= $(if $(shell command -v nvidia-smi),,9.0)
test:
	$(MAKE) --no-print-directory -j2 lint docs
	OMP_WAIT_POLICY=passive $(BIN)/pytest -n 2 --dist loadgroup

build: .venv/dev native

native: .venv/builder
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

.venv/builder:
	$(PYTHON) -m venv .venv
	$(INSTALL) ninja pybind11
	touch $@

.venv/torch: | .venv/builder
	$(INSTALL) '$(TORCH)'
	touch $@

# The package goes in as a link to this checkout, without a build: the targets above build it in place.
# nnU-Net's networks come without their requirements, which would replace PyTorch.
.venv/demo: EXTRA = examples bench
.venv/dev: EXTRA = dev
.venv/demo .venv/dev: .venv/torch pyproject.toml
	$(BIN)/python -m tools.requirements $(EXTRA) > $@.txt
	$(INSTALL) -r $@.txt
	$(if $(filter dev,$(EXTRA)),$(INSTALL) --no-deps dynamic-network-architectures)
	$(BIN)/python -c 'import os, site; print(os.getcwd(), file=open(site.getsitepackages()[0] + "/lri_cuda.pth", "w"))'
	touch $@
