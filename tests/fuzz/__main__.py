"""Compare the native back end with XLA on random programs, for as long as you like."""

import argparse
import multiprocessing
import sys
import time
from concurrent.futures import ProcessPoolExecutor

from .programs import PROGRAMS, run_round


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.fuzz", description=__doc__)
    parser.add_argument("--programs", type=int, default=100_000)
    parser.add_argument("--minutes", type=float, default=60, help="stop after this long at most")
    parser.add_argument("--seed", type=int, default=0, help="of the first round")
    options = parser.parse_args()
    start, done, found = time.monotonic(), 0, 0
    # A new process now and then, since compiled code is never freed.
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=20) as worker:
        while done < options.programs and time.monotonic() - start < 60 * options.minutes:
            seed = options.seed + done // PROGRAMS
            for fault in worker.submit(run_round, seed).result():
                print(f"FAULT with --seed {seed}: {fault}")
                found += 1
            done += PROGRAMS
            print(
                f"{done:,} programs, {found} faults, {time.monotonic() - start:.0f} s", flush=True
            )
    return int(found > 0)


if __name__ == "__main__":
    sys.exit(main())
