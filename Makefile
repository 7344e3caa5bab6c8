# `make demo` and `make test` set up everything that they need in .venv.
PYTHON ?= python3
TORCH ?= torch==2.13.0
BIN := .venv/bin
# Packages are installed without bytecode, which Python must then be free to cache. Or each import of PyTorch would
# take three times as long.
unexport PYTHONDONTWRITEBYTECODE
INSTALL := $(BIN)/pip install --quiet --no-compile
NATIVE := $(shell find csrc bench tools -name '*.h' -o -name '*.cpp' -o -name '*.cu' -o -name '*.cuh')
# The demo compiles the CUDA kernels only where there is a GPU.
DEMO_CUDA := $(if $(shell command -v nvidia-smi),,0)

# Without a GPU, the tests need only the machine code that they interpret.
TESTED_ARCHITECTURES := $(if $(shell command -v nvidia-smi),,9.0)
# Test processes share the cores, so their threads must not spin while they wait.
PYTEST := OMP_WAIT_POLICY=passive $(BIN)/pytest -n 2 --dist loadgroup
OLDEST_TORCH := torch==2.10.*
OLDEST_NVCC := 12.0
IN_CONDA := LRI_CUDA_BUILD=1 CUDA_HOME=$(CURDIR)/build/conda CXX=$(CURDIR)/build/conda/bin/x86_64-conda-linux-gnu-g++

.PHONY: demo demo-native test quick lint format build native docs gpu-check test-oldest oldest-nvcc wheel

# The native modules need no PyTorch, so they build while the rest is installed.
demo:
	$(MAKE) --no-print-directory -j2 demo-native .venv/demo
	$(BIN)/python -m bench demo

demo-native: .venv/builder
	LRI_CUDA_BUILD=$${LRI_CUDA_BUILD-$(DEMO_CUDA)} $(BIN)/python -m tools.native_build --this-processor

test quick test-oldest native: export TORCH_CUDA_ARCH_LIST ?= $(TESTED_ARCHITECTURES)
test:
	$(MAKE) --no-print-directory -j2 lint docs
	$(PYTEST)

quick: build
	$(PYTEST) -m "not slow"

build: native .venv/dev

native: .venv/builder
	$(BIN)/python -m tools.instrumented

docs: build
	$(BIN)/mkdocs build

# In the active Python, which must have a PyTorch that sees the GPU.
gpu-check:
	$(PYTHON) -m tools.gpu_check

# The quick tests on the oldest PyTorch that we support. It goes into a folder that comes first on Python's path.
test-oldest: build
	test -d .venv-oldest || $(INSTALL) --target .venv-oldest '$(OLDEST_TORCH)'
	PYTHONPATH=$(CURDIR)/.venv-oldest $(PYTEST) -m "not slow"

# Compiles the CUDA kernels with the oldest nvcc that we support, from conda-forge. It needs micromamba.
oldest-nvcc: .venv/builder | build/conda
	$(IN_CONDA) TORCH_CUDA_ARCH_LIST="7.0;9.0" $(BIN)/python -m tools.native_build --cuda-only build/oldest-nvcc

# A wheel for any Linux with glibc 2.28, in dist/. It shares PyTorch's OpenMP runtime, so that one is left out.
wheel: .venv/builder | build/conda
	$(INSTALL) auditwheel patchelf
	$(IN_CONDA) LDFLAGS="-static-libstdc++ -static-libgcc" $(BIN)/pip wheel --no-deps --wheel-dir build/wheel .
	PATH=$(CURDIR)/$(BIN):$$PATH auditwheel repair --plat manylinux_2_28_x86_64 --exclude libgomp.so.1 \
		--wheel-dir dist build/wheel/lri_cuda-*.whl

build/conda:
	micromamba create --yes --quiet --prefix $(CURDIR)/$@ --channel conda-forge \
		'cuda-nvcc=$(OLDEST_NVCC)' 'cuda-cudart-static=$(OLDEST_NVCC)' 'cuda-version=$(OLDEST_NVCC)' gxx_linux-64=12 sysroot_linux-64=2.28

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
.venv/dev: EXTRA = dev
.venv/demo .venv/dev: .venv/torch pyproject.toml
	$(BIN)/python -m tools.requirements $(EXTRA) > $@.txt
	$(INSTALL) -r $@.txt
	$(if $(filter dev,$(EXTRA)),$(INSTALL) --no-deps dynamic-network-architectures)
	$(BIN)/python -c 'import os, site; print(os.getcwd(), file=open(site.getsitepackages()[0] + "/lri_cuda.pth", "w"))'
	printf '#!/bin/sh\nexec "%s" -P -m lri_cuda "$$@"\n' "$(CURDIR)/$(BIN)/python" > $(BIN)/lri-cuda
	chmod +x $(BIN)/lri-cuda
	touch $@
