"""The passes that can compute a layer, and the choice among them.

A family of kernels is one file here and one folder in csrc. `choose.py` lists the families, and docs/architecture.md
says how to add one.
"""
