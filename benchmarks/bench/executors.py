"""Run cells here, in one process per core, or on a Dask cluster, and yield them as they finish."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool

import torch

from ubf_gym.benchmarks.bench.cells import Cell, failed, run_cell

Results = Generator[Cell, None, None]


def in_this_process(cells: Sequence[Cell]) -> Results:
    yield from map(run_cell, cells)


def _prepare_worker() -> None:
    """Use one core, leave Ctrl-C to the parent, and do not outlive it."""

    def follow_parent() -> None:
        multiprocessing.parent_process().join()  # type: ignore[union-attr]
        os._exit(1)

    os.environ["UBF_GYM_THREADS"] = "1"
    # Faster, and changes no result.
    torch.distributions.Distribution.set_default_validate_args(False)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=follow_parent, daemon=True).start()


class _Worker:
    """A pool of one, so that a process that dies takes only its own cell with it."""

    def __init__(self) -> None:
        self.pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _prepare_worker)

    def stop(self) -> None:
        for process in list((self.pool._processes or {}).values()):
            process.terminate()
        self.pool.shutdown(cancel_futures=True)


def in_processes(cells: Sequence[Cell], count: int) -> Results:
    waiting, idle = list(reversed(cells)), [_Worker() for _ in range(min(count, len(cells)))]
    busy: dict[Future[Cell], tuple[_Worker, Cell]] = {}
    try:
        while waiting or busy:
            while waiting and idle:
                worker, cell = idle.pop(), waiting.pop()
                busy[worker.pool.submit(run_cell, cell)] = worker, cell
            for future in wait(busy, return_when=FIRST_COMPLETED).done:
                worker, cell = busy.pop(future)
                died = isinstance(error := future.exception(), BrokenProcessPool)
                idle.append(_Worker() if died else worker)
                yield failed(cell, error) if error else future.result()
    finally:
        for worker in idle + [worker for worker, _ in busy.values()]:
            worker.stop()


def on_dask(cells: Sequence[Cell], address: str) -> Results:
    try:
        from distributed import Client, as_completed
    except ImportError:
        raise ValueError(
            "A scheduler needs Dask: install ubf-gym with its extra, '.[dask]'."
        ) from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except OSError:
        raise ValueError(
            f"No Dask scheduler answers at {address}. Start one with `dask scheduler`."
        ) from None
    with client:
        futures = {client.submit(run_cell, cell, pure=False): cell for cell in cells}
        for future in as_completed(futures, loop=client.loop):
            try:
                result = future.result()
            except Exception as error:
                result = failed(futures[future], error)
            yield result
