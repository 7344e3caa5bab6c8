"""Runs a function over all cases and writes a row for each. Memory holds a few at a time, and a second run resumes."""

from __future__ import annotations

import fcntl
import hashlib
import json
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from lri_cuda import __version__
from lri_cuda._scans.cases.records import Case, Cohort
from lri_cuda._scans.messages import Notices, ScanError, progress, shown
from lri_cuda._scans.output import files


class Result(NamedTuple):
    values: Sequence[Any]
    notices: Sequence[str] = ()
    error: str = ""


Work = Callable[[Case, int], Result]  # of a case and its row, from 1


def _guarded(work: Work, case: Case, row: int) -> Result:
    try:
        return work(case, row)
    except (ValueError, OSError, MemoryError) as error:
        return Result(
            [], error=str(error) if isinstance(error, ScanError) else shown(f"{case.image}: {error or 'out of memory'}")
        )


def check_jobs(jobs: int | None) -> None:
    if jobs is not None and (
        isinstance(jobs, bool) or not isinstance(jobs, int) or not (jobs == -1 or 1 <= jobs <= 4096)
    ):
        raise ValueError(f"jobs must be a positive integer, or -1 for all cores, got {jobs!r}")


def each_result(
    work: Work, cases: Sequence[Case], rows: Sequence[int], jobs: int | None, label: str
) -> Iterator[Result]:
    """For these rows of the cases, counted from 0, in order. With `jobs=None`, joblib's own configuration decides."""
    from joblib import Parallel, delayed
    from threadpoolctl import threadpool_limits

    check_jobs(jobs)
    with threadpool_limits(1, "blas"), warnings.catch_warnings():  # its products are small, and idle threads spin
        warnings.filterwarnings("ignore", ".* tasks .* (cancelled|not used)")  # after Ctrl-C
        results = Parallel(jobs, return_as="generator")(delayed(_guarded)(work, cases[row], row + 1) for row in rows)
        try:
            yield from progress(results, label, len(cases), len(cases) - len(rows))
        finally:
            results.close()


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


class Table:
    """The cases' own columns, then `columns`, then `notice` and `error`."""

    def __init__(self, cohort: Cohort, columns: Sequence[str], work: Work, settings: dict[str, Any]) -> None:
        self._cohort, self._work, self._width = cohort, work, len(columns)
        self._settings = json.loads(json.dumps(settings | {"cases": list(map(os.path.abspath, cohort.sources))}))
        self.columns = files.joined_columns(cohort.columns, [*columns, "notice", "error"])
        self.errors: list[str] = []

    def _row(self, case: Case, result: Result) -> list[Any]:
        own = [case.cells.get(name, "") for name in self._cohort.columns]
        return [*own, *(result.values or [None] * self._width), "; ".join(result.notices), result.error]

    def _told_rows(self, results: Iterator[Result]) -> Iterator[list[Any]]:
        notices = Notices()
        for notice in self._cohort.notices:
            warnings.warn(notice, stacklevel=2)
        for case, result in zip(self._cohort.cases, results, strict=True):
            notices.add(case.image, result.notices)
            self.errors += [result.error] if result.error else []
            yield self._row(case, result)
        notices.finish()

    def rows(self, jobs: int | None, out: Path | None = None, overwrite: bool = False) -> Iterator[list[Any]]:
        """With `out`, they are also written there, and each is kept in a journal as soon as it is done."""
        cases = self._cohort.cases
        if out is None:
            return self._told_rows(each_result(self._work, cases, range(len(cases)), jobs, "cases"))
        check_jobs(jobs)
        record, journal = out.with_suffix(".json"), out.with_name(f".{out.name}.journal")
        self._check(out, record, overwrite)
        out.parent.mkdir(parents=True, exist_ok=True)
        places = self._complete(journal, jobs, overwrite)
        with files.replacing(out) as partial:
            files.write_csv(partial, self.columns, self._told_rows(_read_back(journal, places)))
            self._check(out, record, overwrite)
            # Both sums count as ours, in case of a kill between the two files.
            digests = [_digest(file) for file in (partial, out) if file.is_file()]
            files.write_json(record, {"settings": self._settings, "versions": files.versions(), "sha256": digests})
        return map(self._row, cases, _read_back(journal, places))

    def _check(self, out: Path, record: Path, overwrite: bool) -> None:
        """A table may be replaced unasked only if this command wrote it, with these settings, and it is unchanged."""
        if out.suffix.lower() in (".json", ".xlsx", ".xls") or not out.name:
            raise ValueError(f"--out must name a CSV file, got {shown(out)}")
        inputs = (
            path for case in self._cohort.cases for path in (case.image, case.mask) if path and path.name == out.name
        )
        if out.is_file() and any(path.exists() and out.samefile(path) for path in (*self._cohort.sources, *inputs)):
            raise ScanError(f"--out {shown(out)} is one of the inputs; choose another")
        found = files.read_json(record)
        same = found.get("settings") == self._settings and (
            not out.is_file() or _digest(out) in found.get("sha256", ())
        )
        orphan = "sha256" in found and "lri-cuda" in found.get("versions", ()) and not os.path.lexists(out)
        files.check_outputs(out.parent, [out.name, record.name], overwrite or same or orphan)

    def _complete(self, journal: Path, jobs: int | None, afresh: bool) -> list[int]:
        """Does what the journal lacks, and returns where it has each case."""
        cases, settings = self._cohort.cases, json.dumps([self._settings, __version__])
        by_row = bool(self._settings.get("maps"))  # their folders are named by the row
        keys = [
            hashlib.sha256(f"{settings} {case.fingerprint()} {row * by_row}".encode()).hexdigest()[:32]
            for row, case in enumerate(cases)
        ]
        places: dict[str, int] = {}
        with journal.open("a+b") as file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise ScanError(f"{shown(journal.parent)}: another run is writing the same table") from None
            except OSError:  # the file system has no locks
                pass
            file.seek(end := 0)
            for line in () if afresh else file:
                try:
                    key, *_, error = json.loads(line)
                except ValueError:  # a kill cut it short
                    break
                if not line.endswith(b"\n"):
                    break
                places |= {} if error else {key: end}
                end += len(line)
            file.truncate(end)
            found = [places.get(key, -1) for key in keys]
            missing = [row for row, place in enumerate(found) if place < 0]
            for row, result in zip(missing, each_result(self._work, cases, missing, jobs, "cases"), strict=True):
                found[row] = file.seek(0, os.SEEK_END)
                file.write(json.dumps([keys[row], *result]).encode() + b"\n")
                file.flush()
        return found


def _read_back(journal: Path, places: Sequence[int]) -> Iterator[Result]:
    with journal.open("rb") as file:
        for place in places:
            file.seek(place)
            yield Result(*json.loads(file.readline())[1:])
