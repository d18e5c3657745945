import os
import shutil
import signal
import stat
import subprocess
import sys
import warnings
from dataclasses import fields, replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from systems import ROOT

from ubf_gym import BackendWarning
from ubf_gym.runtime.host import on_host
from ubf_gym.runtime.native import cache, kernel, target
from ubf_gym.runtime.program import Program, Table

SPECIAL = [np.nan, np.inf, -np.inf, 0.0, 1.0, -1.0]
ORDER = np.array([2, 0, 3, 1])
MATRIX = np.random.default_rng(0).standard_normal((4, 4)) * (np.eye(4) == 0)


def index(a):
    return jnp.clip(jnp.nan_to_num(3 * a[0]), -6, 6).astype(int)


# Each maps two vectors of length 4 to one.
OPERATIONS = {
    "arithmetic": lambda a, b: (a + b) * a - b / (1 + a**2) + b**-2 + jnp.square(a) % 0.7,
    "zero times": lambda a, b: 0 * a + b,
    "extremes": lambda a, b: jnp.minimum(a, b) + jnp.maximum(0.3, b) + jnp.clip(a, -0.5, 0.5),
    "trigonometry": lambda a, b: jnp.sin(a) * jnp.cos(b) + jnp.arctan2(a, b) + jnp.tan(a / 9),
    "exponentials": lambda a, b: jnp.exp(a) + jnp.log1p(b) + jnp.tanh(a) + jax.nn.sigmoid(b),
    "roots": lambda a, b: jnp.sqrt(a) + lax.rsqrt(jnp.abs(b)) + jnp.abs(a) ** 0.3,
    "rounding": lambda a, b: jnp.floor(a) + jnp.round(2 * b) + jnp.sign(a) + jnp.ceil(b),
    "float32": lambda a, b: a.astype(jnp.float32).astype(float) - b,
    "logic": lambda a, b: jnp.where((a > b) & ~(a >= 1) | jnp.isnan(b) ^ (a != b), a, -b),
    "reductions": lambda a, b: a.sum() + a.prod() + b.min() - b.max() + (a > 0).any() + 0 * b,
    "positions": lambda a, b: jnp.argmin(a) - 2.0 * jnp.argmax(b) + jnp.cumsum(a[::-1]),
    "products": lambda a, b: MATRIX @ a + jnp.einsum("ij,j->i", jnp.outer(a, b), b),
    "moves": lambda a, b: jnp.pad(jnp.stack([a, b]).T.ravel()[1:7:2], (1, 0)) + jnp.roll(b, 1),
    "diagonal": lambda a, b: jnp.diag(jnp.diag(a)) + jnp.append(jnp.cross(a[:3], b[1:]), 1),
    "fixed indices": lambda a, b: a[ORDER].at[1].set(b[0]).at[ORDER[:2]].add(b[2:]),
    "moving indices": lambda a, b: (
        b.at[index(a)].set(b[index(b)]) + lax.dynamic_update_slice(a, b[:2], [index(b)])
    ),
    "out of range": lambda a, b: jnp.take(b, index(a) + ORDER) + index(a) // 2 + index(b) % 3,
    "branch": lambda a, b: lax.switch(index(a), [lambda: a, lambda: a * b, lambda: -b]),
    "loop": lambda a, b: lax.fori_loop(0, index(b), lambda i, c: 0.5 * c + i * a, b),
    "scan": lambda a, b: lax.scan(lambda c, v: (c / 2 + v, c * v), a[0], b, reverse=True)[1],
    "forward": lambda a, b: jax.jvp(lambda a: jnp.sin(a) * jnp.linalg.norm(a), (a,), (b,))[1],
    "reverse": lambda a, b: jax.grad(
        lambda a: lax.fori_loop(0, 3, lambda _, c: jnp.tanh(c * b), a)[1]
    )(a),
}


def on(backend, function, rows):
    example = np.zeros(4), np.zeros(4)
    table = Table(example, len(rows))
    table.write((rows[:, :4], rows[:, 4:]))
    table.run(Program(lambda row: (function(*row), row[1]), example, backend))
    return table.view[0]


def assert_back_ends_agree(function, tolerance):
    random = np.random.default_rng(0)
    rows = random.uniform(-2, 2, (60, 8))
    rows = np.where(random.random(rows.shape) < 0.07, random.choice(SPECIAL, rows.shape), rows)
    np.testing.assert_allclose(
        on("native", function, rows), on("xla", function, rows), tolerance, tolerance
    )


@pytest.mark.parametrize("name", OPERATIONS)
def test_each_operation_agrees_with_xla(name):
    assert_back_ends_agree(OPERATIONS[name], 1e-10)


@pytest.mark.parametrize(
    ("function", "reference", "reach"),
    [
        (jnp.sin, np.sin, 10),
        (jnp.cos, np.cos, 1e9),
        (jnp.exp, np.exp, 760),
        (jnp.log, np.log, 3),
        (jnp.log1p, np.log1p, 2),
        (jnp.expm1, np.expm1, 3),
        (jnp.tanh, np.tanh, 3),
    ],
)
def test_inline_functions_are_accurate_to_rounding(function, reference, reach):
    rows = np.random.default_rng(0).uniform(-reach, reach, (20_000, 8))
    with np.errstate(all="ignore"):
        expected = reference(rows[:, :4])
    floor = 1e-320 if function is jnp.exp else 2e-16
    np.testing.assert_allclose(on("native", lambda a, b: function(a), rows), expected, 5e-16, floor)


def test_a_large_array_falls_back_to_xla():
    rows = np.ones((1, 8))
    with pytest.warns(BackendWarning, match="5,000 elements"):
        result = on("auto", lambda a, b: a + (b[0] * np.ones(5000)).sum(), rows)
    assert result[0, 0] == 5001


def test_threads_cover_every_row_once(monkeypatch):
    monkeypatch.setenv("UBF_GYM_THREADS", "3")
    table = Table(np.zeros(8), 30_001)
    program = Program(lambda a: a + 1 + 0 * jnp.tan(a), np.zeros(8), "native")
    for _ in range(4):
        table.run(program)
    assert (table.view == 4).all()


KERNEL = """
from ubf_gym.runtime.native import kernel
from ubf_gym.runtime.program import Program, Table
compile, count = kernel._machine_code, []
kernel._machine_code = lambda *given: count.append(1) or compile(*given)
table = Table(0.0)
table.run(Program(lambda a: a + {}, 0.0, "native"))
print(table.view, len(count))
"""


def test_the_cache_across_processes(tmp_path):
    def run(*constants):
        environment = os.environ | {"UBF_GYM_CACHE": str(tmp_path)}
        commands = [[sys.executable, "-c", KERNEL.format(constant)] for constant in constants]
        children = [
            subprocess.Popen(c, env=environment, stdout=subprocess.PIPE, text=True)
            for c in commands
        ]
        return [child.communicate()[0].split() for child in children]

    assert [value for value, _ in run(1, 1)] == ["1.0", "1.0"]  # two fill it at once
    (file,) = (tmp_path / "kernels").iterdir()
    assert run(1, 2) == [["1.0", "0"], ["2.0", "1"]]  # a hit, and other content
    file.write_bytes(file.read_bytes()[:-100])
    assert run(1) == [["1.0", "1"]]


@pytest.mark.parametrize("file", ["kernel.py", "target.py"])
def test_an_edit_to_the_compiler_is_a_miss(file, tmp_path):
    def compilations():
        command = [sys.executable, "-B", "-c", KERNEL.format(1)]
        environment = os.environ | {"UBF_GYM_CACHE": str(tmp_path / "cache")}
        return int(subprocess.check_output(command, cwd=tmp_path, env=environment).split()[1])

    shutil.copytree(ROOT / "ubf_gym", tmp_path / "ubf_gym")
    assert (compilations(), compilations()) == (1, 0)
    path = tmp_path / "ubf_gym" / "runtime" / "native" / file
    path.write_text(path.read_text() + "EDITED = True\n")
    assert compilations() == 1


def test_every_option_and_version_is_in_the_key(monkeypatch):
    options = target.options()
    changed = [replace(options, **{field.name: None}) for field in fields(options)]
    keys = [kernel._key("", each) for each in (options, *changed)]
    for module, name in (kernel.llvmlite, "__version__"), (kernel.llvm, "llvm_version_info"):
        monkeypatch.setattr(module, name, "another")
        keys.append(kernel._key("", options))
    assert len(set(keys)) == len(keys)


def test_other_options_compile_other_code(tmp_path, monkeypatch):
    monkeypatch.setenv("UBF_GYM_CACHE", str(tmp_path))
    monkeypatch.setattr(kernel, "_kernels", {})
    usual = target.options()
    for options in usual, replace(usual, speed_level=0):
        monkeypatch.setattr(target, "options", lambda options=options: options)
        assert on("native", jnp.add, np.ones((1, 8))).tolist() == [[2] * 4]
    first, second = (cache.load(file.name) for file in (tmp_path / "kernels").iterdir())
    assert first != second


def test_a_compiler_that_cannot_be_read_shares_no_code():
    assert cache.fingerprint(kernel.__spec__) == cache.fingerprint(kernel.__spec__)
    assert cache.fingerprint(None) != cache.fingerprint(None)


class TestCache:
    @pytest.fixture(autouse=True)
    def folder(self, tmp_path, monkeypatch):
        monkeypatch.setenv("UBF_GYM_CACHE", str(tmp_path))
        cache.store("key", b"code")
        return tmp_path / "kernels"

    def test_it_is_private(self, folder):
        assert cache.load("key") == b"code"
        assert not stat.S_IMODE(folder.stat().st_mode) & 0o077

    def test_one_that_others_can_write_is_ignored(self, folder):
        folder.chmod(0o777)
        assert cache.load("key") is None

    def test_a_file_under_another_name_is_a_miss(self, folder):
        (folder / "key").rename(folder / "other")
        assert cache.load("other") is None

    def test_an_unwritable_one_changes_no_result(self, folder, monkeypatch):
        monkeypatch.setenv("UBF_GYM_CACHE", str(folder / "key" / "below a file"))
        with warnings.catch_warnings(action="error"):
            assert on("native", lambda a, b: a + 41.5, np.full((1, 8), 0.5))[0, 0] == 42


@pytest.mark.parametrize("backend", ["native", "xla"])
def test_compiled_code_calls_python_only_on_the_branch_taken(backend):
    seen = []

    def halve(a):
        seen.append(a[0])
        return a / 2, a[0] > 2

    def function(a, b):
        half, is_large = lax.cond(
            a[0] > 0, lambda: on_host(halve, (a, False), a), lambda: (b, False)
        )
        return half + is_large

    rows = np.array([[1 + 1e-12] * 8, [-1] * 8, [3] * 8])
    assert on(backend, function, rows)[:, 0].tolist() == [0.5 + 5e-13, -1, 2.5]
    assert seen == [1 + 1e-12, 3]


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_an_error_in_python_reaches_the_caller_and_the_code_runs_again(error):
    seen = []

    def halve(a):
        seen.append(a)
        if a < 0:
            raise error
        return [a / 2]

    table = Table(0.0, 3)
    program = Program(lambda a: on_host(halve, 0.0, on_host(halve, 0.0, a)), 0.0, "native")
    table.write(np.array([4, -1, 8]))
    with pytest.raises(error):
        table.run(program)
    assert seen == [4, 2, -1]
    table.run(program, [2])
    assert table.view[2] == 2


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer")
def test_a_signal_on_the_way_to_python_reaches_the_caller():
    """Python hears it as it enters the function, before any `try` in there."""

    def function(a):
        return on_host(lambda a: [a], 0.0, lax.fori_loop(0, 10**7, lambda _, a: jnp.cos(a), a))

    table, program = Table(0.0), Program(function, 0.0, "native")
    assert program.backend == "native"
    before = signal.signal(signal.SIGVTALRM, signal.default_int_handler)
    signal.setitimer(signal.ITIMER_VIRTUAL, 0.02)
    try:
        with pytest.raises(KeyboardInterrupt):
            table.run(program)
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, before)


def test_programs_with_the_same_code_call_their_own_functions():
    def adding(number):
        return Program(lambda a: on_host(lambda a: [a + number], 0.0, a), 0.0, "native")

    table = Table(0.0)
    for program in [adding(1), adding(10)] * 2:
        table.run(program)
    assert table.view == 22
