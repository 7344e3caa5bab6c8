"""From NIfTI files to trained classifiers and their predictions."""
