"""A table with a row for each case. Memory holds a few scans at a time, and a second run resumes."""

from __future__ import annotations

import hashlib
import json
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

from lri_cuda import __version__
from lri_cuda._scans.cases.records import Case, Cohort
from lri_cuda._scans.messages import Notices, ScanError, listed, shown
from lri_cuda._scans.output import files
from lri_cuda._scans.output.journal import Journal
from lri_cuda._scans.output.maps import MapFolder
from lri_cuda._scans.output.workers import Result, Work, check_jobs, each_result

Review = Callable[[Sequence[Case], Iterable[Result]], dict[int, str]]  # the errors that only the whole cohort shows
_CONSENT = "may replace"  # the journal's key for what a run with --overwrite has found


def _short(*values: object) -> str:
    return hashlib.sha256(ascii(values).encode()).hexdigest()[:24]


def _lesion(case: Case) -> str:
    return _short(os.path.abspath(case.image), case.label, tuple(case.which))


class Table:
    """The cases' own columns, then `columns`, then `notice` and `error`."""

    def __init__(
        self,
        cohort: Cohort,
        columns: Sequence[str],
        work: Work,
        settings: dict[str, Any],
        maps: MapFolder | None = None,
        review: Review | None = None,
    ) -> None:
        self._cohort, self._work, self._width, self._maps, self._review = cohort, work, len(columns), maps, review
        places = {"cases": list(map(os.path.abspath, cohort.sources)), "maps": maps and str(maps.root)}
        self._settings = json.loads(json.dumps(settings | cohort.options | places))
        self.columns = files.joined_columns(cohort.columns, [*columns, "notice", "error"])
        self.errors: list[str] = []

    def _row(self, case: Case, result: Result) -> list[Any]:
        own = [case.cells.get(name, "") for name in self._cohort.columns]
        return [*own, *(result.values or [None] * self._width), "; ".join(result.notices), result.error]

    def _told_rows(self, results: Iterable[Result]) -> Iterator[list[Any]]:
        notices = Notices()
        for notice in self._cohort.notices:
            warnings.warn(notice, stacklevel=2)
        for case, result in zip(self._cohort.cases, results, strict=True):
            notices.add(case.image, result.notices)
            self.errors += [result.error] if result.error else []
            yield self._row(case, result)
        notices.finish()

    def _reviewed(self, results: Callable[[], Iterable[Result]]) -> Callable[[], Iterator[Result]]:
        errors = self._review(self._cohort.cases, results()) if self._review else {}
        return lambda: (Result([], error=errors[row]) if row in errors else each for row, each in enumerate(results()))

    def rows(self, jobs: int | None, out: Path | None = None, overwrite: bool = False) -> Iterator[list[Any]]:
        """With `out`, they are also written there, and each is kept in a journal as soon as it is done."""
        cases = self._cohort.cases
        check_jobs(jobs)
        if out is None:
            if overwrite and not self._maps:
                raise ValueError("--overwrite applies to nothing without --out or --maps")
            found: Iterable[Result] = each_result(self._work, cases, range(len(cases)), jobs, "cases")
            found = list(found) if self._review else found
            yield from self._told_rows(self._reviewed(lambda: found)())
            return
        self._check_name(out)
        if not (path := out.with_name(f".{out.name}.journal")).exists():  # so that a refusal leaves nothing behind
            self._check_files(out, overwrite)
        with files.locked(out.with_name(f".{out.name}.lock"), "table"), closing(Journal(path)) as journal:
            results = self._written(out, journal, jobs, overwrite)
            yield from map(self._row, cases, results())

    def _written(
        self, out: Path, journal: Journal, jobs: int | None, overwrite: bool
    ) -> Callable[[], Iterator[Result]]:
        record = out.with_suffix(".json")
        # A run with --overwrite that was stopped goes on without it, unless the old files have changed since.
        found = [self._settings, *map(files.digest, (out, record))]
        if overwrite:
            journal.clear()
            journal.put(_CONSENT, found)
        overwrite = journal.get(_CONSENT) == found
        self._check_files(out, overwrite)
        if self._maps:
            self._maps.overwrite = overwrite
        keys = self._complete(journal, jobs)
        results = self._reviewed(lambda: (Result(*journal.get(key)) for key in keys))
        measured = {_lesion(case) for case, each in zip(self._cohort.cases, results(), strict=True) if not each.error}
        if out.exists() and not overwrite:
            self._require_no_loss(out, set(files.read_json(record).get("measured", ())) - measured, results())
        with files.replacing(out) as partial:
            files.write_csv(partial, self.columns, self._told_rows(results()))
            self._check_files(out, overwrite)
            # Both sums count as ours, in case of a kill between the two files.
            digests = list(filter(None, map(files.digest, (partial, out))))
            content = {"settings": self._settings, "versions": files.versions(), "sha256": digests}
            files.write_json(record, content | {"measured": sorted(measured)})
        journal.put(_CONSENT, None)
        return results

    def _check_name(self, out: Path) -> None:
        if out.suffix.lower() in (".json", ".xlsx", ".xls") or not out.name:
            raise ValueError(f"--out must name a CSV file, got {shown(out)}")
        inputs = (
            path for case in self._cohort.cases for path in (case.image, case.mask) if path and path.name == out.name
        )
        if out.is_file() and any(path.exists() and out.samefile(path) for path in (*self._cohort.sources, *inputs)):
            raise ScanError(f"--out {shown(out)} is one of the inputs; choose another")

    def _check_files(self, out: Path, overwrite: bool) -> None:
        """A table may be replaced unasked only if this command wrote it, with these settings, and it is unchanged."""
        found = files.read_json(record := out.with_suffix(".json"))
        same = found.get("settings") == self._settings and files.digest(out) in ("", *found.get("sha256", ()))
        orphan = "sha256" in found and "lri-cuda" in found.get("versions", ()) and not os.path.lexists(out)
        files.check_outputs(out.parent, [out.name, record.name], overwrite or same or orphan)

    def _require_no_loss(self, out: Path, lost: set[str], results: Iterable[Result]) -> None:
        """A row may leave with its line of the user's table. It may not fail, nor vanish from a folder."""
        failed = [each.error for case, each in zip(self._cohort.cases, results, strict=True) if _lesion(case) in lost]
        if failed or (lost and any(path.is_dir() for path in self._cohort.sources)):
            raise ScanError(
                f"{shown(out)} is left as it is, since {len(failed) or len(lost)} of its finished rows would be lost: "
                f"{listed(failed, 3) or 'their scans are no longer in the folder'}. "
                "Choose another --out, or pass --overwrite"
            )

    def _complete(self, journal: Journal, jobs: int | None) -> list[str]:
        """Does what the journal lacks, and returns the key of each case."""
        cases, maps = self._cohort.cases, self._maps  # their folders are named by the row
        keys = [_short(self._settings, __version__, case.fingerprint(), maps and row) for row, case in enumerate(cases)]

        def is_done(row: int) -> bool:
            found = journal.get(keys[row])
            return bool(found) and not Result(*found).error and (not maps or maps.has(cases[row], row + 1))

        missing = [row for row in range(len(cases)) if not is_done(row)]
        for row, result in zip(missing, each_result(self._work, cases, missing, jobs, "cases"), strict=True):
            journal.put(keys[row], result)
        return keys
