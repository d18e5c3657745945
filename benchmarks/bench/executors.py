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


def execute(cells: Sequence[Cell], workers: int, scheduler: str | None) -> Results:
    if scheduler:
        return _on_dask(cells, scheduler)
    return _in_processes(cells, workers) if workers > 1 else (run_cell(cell) for cell in cells)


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


def _in_processes(cells: Sequence[Cell], count: int) -> Results:
    """Each worker is a pool of one, so that a process that dies takes only its own cell with it."""
    spawn = multiprocessing.get_context("spawn")
    waiting, idle = list(reversed(cells)), list[ProcessPoolExecutor]()
    busy: dict[Future[Cell], tuple[ProcessPoolExecutor, Cell]] = {}
    try:
        while waiting or busy:
            while waiting and len(busy) < count:
                worker = idle.pop() if idle else ProcessPoolExecutor(1, spawn, _prepare_worker)
                cell = waiting.pop()
                busy[worker.submit(run_cell, cell)] = worker, cell
            for future in wait(busy, return_when=FIRST_COMPLETED).done:
                worker, cell = busy.pop(future)
                if not isinstance(error := future.exception(), BrokenProcessPool):
                    idle.append(worker)
                yield failed(cell, error) if error else future.result()
    finally:
        for worker in idle + [worker for worker, _ in busy.values()]:
            for process in list((worker._processes or {}).values()):
                process.terminate()
            worker.shutdown(cancel_futures=True)


def _on_dask(cells: Sequence[Cell], address: str) -> Results:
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
