"""Borrow the process-wide state that stable-baselines3 works with, and give it back."""

import random
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch


@contextmanager
def one_thread() -> Iterator[None]:
    """Networks as small as ours are fastest, and reproducible, on one CPU thread."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


@contextmanager
def isolated() -> Iterator[None]:
    """One thread, and global generators that are put back: SB3 seeds them to build or load."""
    python, numpy = random.getstate(), np.random.get_state()
    # Reading a GPU's generator would start that GPU.
    gpus = range(torch.cuda.device_count() if torch.cuda.is_initialized() else 0)
    try:
        with one_thread(), torch.random.fork_rng(gpus):
            yield
    finally:
        random.setstate(python)
        np.random.set_state(numpy)
