"""Runs a function over cases: here, in other processes, or on a Dask cluster. No one case can end the run."""

from __future__ import annotations

import os
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from typing import Any, NamedTuple

import torch

from lri_cuda._scans.cases.records import Case
from lri_cuda._scans.messages import ScanError, progress, shown

_POLL_SECONDS, _TASKS_AHEAD = 0.5, 4  # the second is for each thread of a cluster


class Result(NamedTuple):
    values: Sequence[Any]
    notices: Sequence[str] = ()
    error: str = ""


Work = Callable[[Case, int], Result]  # of a case and its row, from 1
_Task = tuple[Case, int]


def _guarded(work: Work, case: Case, row: int) -> Result:
    try:
        return work(case, row)
    except ScanError as error:
        return Result([], error=str(error))
    except (ValueError, OSError) as error:
        return Result([], error=shown(f"{case.image}: {error}"))
    except (MemoryError, RuntimeError) as error:
        if not (isinstance(error, (MemoryError, torch.OutOfMemoryError)) or "alloc" in str(error)):
            raise
        return Result([], error=shown(f"{case.image}: out of memory"))


def _killed(case: Case) -> Result:
    return Result(
        [], error=shown(f"{case.image}: the process that read it was killed, perhaps as it ran out of memory")
    )


def check_jobs(jobs: int | None) -> None:
    if jobs is not None and (type(jobs) is not int or not (jobs == -1 or 1 <= jobs <= 4096)):
        raise ValueError(f"jobs must be a positive integer, or -1 for all cores, got {jobs!r}")


def _end_with(parent: int) -> None:
    """A killed command can't stop its workers, so they watch for it."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(_POLL_SECONDS)
        os._exit(1)

    if os.getppid() == parent:
        threading.Thread(target=watch, daemon=True).start()


def _with_joblib(work: Work, tasks: Sequence[_Task], jobs: int | None) -> Iterator[Result]:
    from joblib import Parallel, delayed
    from joblib.externals.loky.process_executor import TerminatedWorkerError

    def started(some: Sequence[_Task]) -> Any:
        parallel = Parallel(jobs, return_as="generator", initializer=_end_with, initargs=(os.getpid(),))
        return closing(parallel(delayed(_guarded)(work, *task) for task in some))

    done, alone = 0, False
    while done < len(tasks):
        try:
            with started(tasks[done : done + 1 if alone else None]) as results:
                for result in results:
                    done += 1
                    yield result
            alone = False
        except TerminatedWorkerError:  # any of the running cases may be the cause, so the next one runs by itself
            if alone:
                yield _killed(tasks[done][0])
                done += 1
            alone = not alone


def _with_dask(work: Work, tasks: Sequence[_Task], client: Any) -> Iterator[Result]:
    """Through its own client, since joblib would wait for ever for a task whose worker has died."""
    from distributed import KilledWorker, wait

    def started(task: _Task) -> Any:
        return client.submit(_guarded, work, *task, pure=False)

    ahead, running = _TASKS_AHEAD * max(1, sum(client.nthreads().values())), deque[Any]()
    for done, task in enumerate(tasks):
        running.extend(map(started, tasks[done + len(running) : done + ahead]))
        future = running.popleft()
        if isinstance(future.exception(), KilledWorker):  # Dask blames all of a dead worker's tasks, so it runs alone
            wait(list(running))
            future = started(task)
        yield _killed(task[0]) if isinstance(future.exception(), KilledWorker) else future.result()


def each_result(
    work: Work, cases: Sequence[Case], rows: Sequence[int], jobs: int | None, label: str
) -> Iterator[Result]:
    """For these rows of the cases, counted from 0, in order. With `jobs=None`, joblib's own configuration decides."""
    from joblib.parallel import get_active_backend
    from threadpoolctl import threadpool_limits

    check_jobs(jobs)
    tasks, client = [(cases[row].anchored(), row + 1) for row in rows], getattr(get_active_backend()[0], "client", None)
    with threadpool_limits(1, "blas"), warnings.catch_warnings():  # its products are small, and idle threads spin
        warnings.filterwarnings("ignore", ".* tasks .* (cancelled|not used)")  # after Ctrl-C
        results: Any = _with_dask(work, tasks, client) if client and jobs != 1 else _with_joblib(work, tasks, jobs)
        with closing(results):
            yield from progress(results, label, len(cases), len(cases) - len(rows))
