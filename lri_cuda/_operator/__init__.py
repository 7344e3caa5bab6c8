"""The way from a layer to a back end: what every call does first, and the operator that PyTorch sees."""
