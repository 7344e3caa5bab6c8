"""A layer's result according to `python_ref`, also where it is pooled."""

import python_ref as ref
from lri_cuda._reference import Reference, output_of
from tests.support.cases import POOLS


def reference_maps(layer, x):
    return Reference(layer).maps(x)


def reference(layer, x, pooling="", mask=None, maps=None):
    output = output_of(layer, reference_maps(layer, x) if maps is None else maps, mask)
    if not pooling or isinstance(layer, tuple(POOLS)):
        return output
    return ref.pooled(output.relu() if pooling == "relu" else output, mask)
