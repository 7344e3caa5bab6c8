"""Accuracy and invariance on data. `python -m bench` runs these too."""
