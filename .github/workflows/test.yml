name: test
on:
  push:
    branches: [main]
  pull_request:
permissions:
  contents: read
jobs:
  test:
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    env:
      LRI_CUDA_BUILD: "1"
      LRI_CUDA_DATA: none # the scans are not in the repository, so their tests skip
      PIP_EXTRA_INDEX_URL: https://download.pytorch.org/whl/cpu
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - name: Install PyTorch and nvcc
        run: |
          make .venv/torch
          .venv/bin/pip install 'cuda-toolkit[nvcc,nvvm,crt,cudart,cccl]==13.0.*'
      - run: make test
