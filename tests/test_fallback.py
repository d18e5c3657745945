"""Falling back to XLA, forking, and interrupting a batch."""

import copy
import os
import subprocess
import sys
import warnings

import numpy as np
import pytest
from jax import lax

from ubf_gym import BackendWarning
from ubf_gym.runtime.program import Program, Table, map_rows


def gamma(row):
    return {"a": lax.lgamma(row["a"])}


def test_a_cause_is_announced_once_with_its_line():
    with warnings.catch_warnings(record=True, action="always") as notices:
        map_rows(lambda a: gamma({"a": a}), a=np.ones(1))  # silent, and does not use the notice up
        for shape in (), (2,), (3,):
            assert copy.deepcopy(Program(gamma, {"a": np.zeros(shape)}, "auto")).backend == "xla"
        (notice,) = notices
        assert (
            Program(lambda row: {"a": lax.lgamma(-row["a"])}, {"a": 0.0}, "auto").backend == "xla"
        )
    assert [notice.category for notice in notices] == [BackendWarning] * 2
    assert f"test_fallback.py:{gamma.__code__.co_firstlineno + 1}:" in str(notice.message)


def test_map_rows_obeys_the_back_end():
    def function(a):
        return {"b": lax.lgamma(a)}

    assert map_rows(function, backend="xla", a=np.array([4.0]))["b"] == pytest.approx(np.log(6))
    with pytest.raises(ValueError, match="'lgamma'"):
        map_rows(function, backend="native", a=np.ones(1))


FORKS = """
import os, signal, threading, time
import numpy as np
from ubf_gym.runtime.program import map_rows

def double(backend):
    return map_rows(lambda a: {"b": 2 * a}, backend=backend, a=np.array([21.0]))["b"][0]

def in_child(backend):
    if not os.fork():
        signal.alarm(60)
        try:
            print(double(backend), flush=True)
        except RuntimeError as error:
            print(error, flush=True)
        os._exit(0)
    os.wait()

def slow(a):
    traces.append(a)
    if len(traces) == 2:  # the first only finds the shapes
        compiling.set()
        time.sleep(0.3)
    return {"b": a}

traces, compiling = [], threading.Event()
thread = threading.Thread(target=map_rows, args=[slow], kwargs={"a": np.ones(1)})
thread.start()
compiling.wait()
in_child("native")
thread.join()
in_child("xla")
double("xla")
in_child("native")
in_child("xla")
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_child_works_or_names_the_remedy():
    child = subprocess.run(
        [sys.executable, "-c", FORKS], capture_output=True, text=True, check=True
    )
    during_compilation, before_xla, native_after_xla, after_xla = child.stdout.splitlines()
    assert during_compilation == before_xla == native_after_xla == "42.0"
    assert 'context="spawn" or "forkserver"' in after_xla


def test_a_large_batch_can_be_interrupted_part_of_the_way(monkeypatch):
    table, program = Table(0.0, 100_000), Program(lambda a: a + 1, 0.0, "native")
    table.run(program)
    kernel, run = program.kernel, program.kernel._run

    def interrupted(*job):
        run(*job)
        raise KeyboardInterrupt

    monkeypatch.setattr(kernel, "_run", interrupted)
    with pytest.raises(KeyboardInterrupt):
        table.run(program)
    assert (table.view[0], table.view[-1]) == (2, 1)
