"""The limits that docs/layers.md states."""

MAX_DEGREE = 8
MAX_SIDE = 63
MAX_KNOTS = 32
MAX_BALL_ENTRIES = 2**24  # knots × harmonics × the taps of an octant
MAX_ROTATIONS = 4608
MAX_CHANNELS = 2**16
MAX_STEP = 2**20  # stride, dilation and padding
MAX_LENGTH = 2**30  # voxels along one axis
MAX_ELEMENTS = 2**40
