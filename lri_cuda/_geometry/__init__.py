"""Harmonics, filter bases and rotation sets, as float64 NumPy arrays. Nothing here knows of layers."""
