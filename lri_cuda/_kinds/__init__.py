"""One record for each kind of operator: its filters, and its pooling. The rest of the package asks these."""

from __future__ import annotations

from lri_cuda._kinds.bispectrum import Bispectrum
from lri_cuda._kinds.energy import Energy
from lri_cuda._kinds.free import Free
from lri_cuda._kinds.harmonic import Harmonic
from lri_cuda._kinds.maximum import Maximum
from lri_cuda._kinds.records import Kind
from lri_cuda._validate import flag

# Exported programs store these names.
KINDS = {
    "s_lri": Kind(Harmonic(), Maximum()),
    "sse": Kind(Harmonic(), Energy()),
    "ssb": Kind(Harmonic(), Bispectrum(log=True)),
    "ssb_linear": Kind(Harmonic(), Bispectrum(log=False)),
    "g_lri": Kind(Free(), Maximum()),
}


def kind_named(name: str) -> Kind:
    if name not in KINDS:
        raise ValueError(f"kind must be one of {', '.join(map(repr, KINDS))}, got {name!r}")
    return KINDS[name]


def ssb_kind(log: bool) -> str:
    return "ssb" if flag("log", log) else "ssb_linear"
