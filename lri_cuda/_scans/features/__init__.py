"""Measures scans with fixed filters: the bank of texture features, and a layer over a whole scan."""
