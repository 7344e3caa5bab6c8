"""What a stopped run of `train` needs to go on: its split, its finished models, and a snapshot of the next."""

from __future__ import annotations

import time
from pathlib import Path
from typing import Any

from lri_cuda._scans.learning import classifier
from lri_cuda._scans.learning.classifier import Classifier
from lri_cuda._scans.messages import ScanError, listed, reading, shown

_SAVE_SECONDS = 10


def require_same(found: dict[str, Any], identity: dict[str, Any], path: Path) -> None:
    if changed := [key for key in identity if found.get(key) != identity[key]]:
        raise ScanError(
            f"{shown(path)}: can't resume, because these differ from that run's: {listed(changed)}. Pass "
            "--overwrite to start anew"
        )


class Checkpoint:
    def __init__(self, path: Path, identity: dict[str, Any], resume: bool) -> None:
        self._path, self._saved = path, time.monotonic()
        # "replaces" has the digests of the files that the user has allowed this run to replace.
        self.state: dict[str, Any] = {
            "identity": identity,
            "split": None,
            "replaces": {},
            "models": [],
            "snapshot": None,
        }
        if resume and path.exists():
            with reading(path):
                self.state = classifier.load_checked(path)
                require_same(self.state["identity"], identity, path)

    def split(self, rows: list[int], new: list[int]) -> list[int]:
        """The part of each of these rows: `new`, unless the run has had a split. It must never test on others."""
        self.state["split"] = self.state["split"] or {"rows": rows, "parts": new}
        require_same({"usable cases": self.state["split"]["rows"]}, {"usable cases": rows}, self._path)
        return self.state["split"]["parts"]

    def keep(self, snapshot: dict[str, Any]) -> None:
        self.state = self.state | {"snapshot": snapshot}
        if snapshot["step"] == 0 or time.monotonic() - self._saved > _SAVE_SECONDS:
            self.save()

    def finish(self, model: Classifier) -> None:
        self.state = self.state | {"models": [*self.state["models"], model.content()], "snapshot": None}
        self.save()

    def save(self) -> None:
        classifier.save(self.state, self._path)
        self._saved = time.monotonic()
