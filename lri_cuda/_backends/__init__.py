"""Runs a checked call: `calls` plans it once, on the path that `paths` chooses, with the tables of `constants`."""
