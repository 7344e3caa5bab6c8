"""Build helpers, shared by `setup.py`, the tests' instrumented builds and the CUDA report."""
