"""Nothing that a twin does reaches the real environment or the world."""

import contextlib
import csv
import ctypes
import gc
import logging
import os
import random
import socket
import subprocess
import sys
import tempfile
import threading
import warnings
import weakref
from functools import partial
from pathlib import Path
from typing import ClassVar

import numpy as np
import pytest
import torch
from carts import RIGHT, Cart, MujocoCart, is_held_at_the_wall, quick, walls

from ubf_gym import SafetyWarning

pytestmark = pytest.mark.filterwarnings("error::ubf_gym.SafetyWarning")
GENERATOR, ROWS, STEPS, LOG, CURRENT = np.random.default_rng(0), [], 0, None, None


def replayed(make, read, steps=80):
    """What `read` gives after a shielded run, and after the same inputs with no shield."""
    real = make()
    env = quick(real, walls)
    env.reset(seed=0)
    inputs = [env.step(RIGHT * (-1) ** (step // 30))[4]["input"] for step in range(steps)]
    under_the_shield, bare = read(real), make()
    bare.reset(seed=0)
    for u in inputs:
        bare.step(u)
    return under_the_shield, read(bare)


class Flagged(MujocoCart):
    def step(self, action):
        result = super().step(action)
        if abs(self.x - self.model.site_pos[0, 0]) < 0.1:
            self.model.site_pos[0, 0] *= -0.9
        return result


class Tilting(MujocoCart):
    def step(self, action):
        if self.x > 0.9:
            self.model.opt.gravity[1], self.model.opt.iterations = self.x, 50
        return super().step(action)


@pytest.mark.parametrize("make", [Flagged, Tilting])
def test_a_step_that_rarely_edits_the_model_edits_only_its_own(make):
    def read(sim):
        return sim.x, sim.model.site_pos.tolist(), sim.model.opt.gravity.tolist()

    shielded, bare = replayed(make, read)
    assert shielded == bare != read(make())


class Client:
    """It closes its connection when it goes."""

    connections: ClassVar = set()

    def __init__(self):
        self.number = max(self.connections, default=0) + 1
        self.connections.add(self.number)

    def __del__(self):
        self.connections.discard(self.number)


class SlottedClient(Client):
    __slots__ = ("number",)


class PicklingClient(Client):
    def __getstate__(self):
        return dict(vars(self))


class Connected(Cart, Client):
    def __init__(self):
        Cart.__init__(self)
        Client.__init__(self)


@pytest.mark.parametrize("part", [Client, SlottedClient, PicklingClient, None])
def test_the_end_of_a_copy_closes_nothing(part):
    real = Cart() if part else Connected()
    if part:
        real.client = part()
    assert is_held_at_the_wall(quick(real, walls))
    gc.collect()
    assert (real.client if part else real).number in Client.connections


class Outside(Cart):
    """Its position is kept by a library, under a number, where no copy reaches."""

    def __init__(self):
        super().__init__()
        self.address = ctypes.addressof(self.memory)

    memory = ctypes.c_double()
    x = property(
        lambda self: ctypes.c_double.from_address(self.address).value,
        lambda self, x: setattr(ctypes.c_double.from_address(self.address), "value", x),
    )


def test_state_behind_a_handle_is_refused_untouched_and_the_remedy_works():
    real = Outside()
    real.reset(seed=0)
    before = real.x
    with pytest.raises(ValueError, match=r"handle.*snapshot="):
        quick(real, walls)
    assert real.x == before

    def restore(sim, state):
        sim.x, sim.v = state

    assert is_held_at_the_wall(quick(real, walls, snapshot=(lambda sim: [sim.x, sim.v], restore)))


def appended(sim, path):
    with open(path, "a") as file:
        print(sim.t, file=file)


def through_os(sim, path):
    descriptor = os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT)
    os.write(descriptor, b"row\n")
    os.close(descriptor)


WRITERS = {
    "opened in each step": appended,
    "through os": through_os,
    "held open": lambda sim, path: print(sim.t, file=sim.file, flush=True),
    "a CSV writer": lambda sim, path: (sim.rows.writerow([sim.t]), sim.file.flush()),
    "held by the module": lambda sim, path: (LOG.write("row\n"), LOG.flush()),
    "logging": lambda sim, path: logging.getLogger("cart").warning("row"),
}


class Logged(Cart):
    def __init__(self, how, path, file):
        super().__init__()
        self.how, self.path, self.file, self.rows = how, path, file, csv.writer(file)
        self.write = WRITERS[how]

    def force(self, u):
        self.write(self, self.path)
        return u


@pytest.mark.parametrize("how", WRITERS)
def test_a_log_gets_a_row_for_each_real_step_only(how, tmp_path, monkeypatch):
    path = tmp_path / "log"
    with path.open("a") as file, contextlib.closing(logging.FileHandler(path)) as handler:
        monkeypatch.setitem(globals(), "LOG", file)
        monkeypatch.setattr(logging.getLogger("cart"), "handlers", [handler])
        assert is_held_at_the_wall(quick(Logged(how, path, file), walls), 50)
    assert len(path.read_text().splitlines()) == 50


def test_it_prints_makes_and_removes_nothing(tmp_path, capfd):
    class Tidy(Cart):
        def reset(self, **settings):
            (tmp_path / "old").unlink(missing_ok=True)
            (tmp_path / f"episode {settings['seed']}").mkdir(exist_ok=True)
            with tempfile.TemporaryDirectory() as folder:  # its own, which it needs
                Path(folder, "power").write_text("1.0")
                self.power = float(Path(folder, "power").read_text())
            print("reset")
            return super().reset(**settings)

    (tmp_path / "old").touch()
    env = quick(Tidy(), walls)
    assert [path.name for path in tmp_path.iterdir()] == ["old"]
    assert is_held_at_the_wall(env)
    assert [path.name for path in tmp_path.iterdir()] == ["episode 0"]
    assert capfd.readouterr().out == "reset\n"


def test_a_file_that_is_written_past_the_muffler_is_named_and_kept(tmp_path):
    class Dumping(Cart):
        def force(self, u, open=open):
            with open(tmp_path / "dump", "w") as file:
                file.write("twin")
            np.savetxt(tmp_path / "table", [u])
            return u

    (tmp_path / "dump").write_text("mine")
    with pytest.raises(SafetyWarning, match="dump"):
        quick(Dumping(), walls)
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("dump", "mine")]


def test_another_thread_keeps_its_files(tmp_path):
    class Waiting(Cart):
        def force(self, u):
            if self.t == 3 and self.armed:
                thread = threading.Thread(target=(tmp_path / "theirs").write_text, args=["kept"])
                thread.start()
                thread.join()
            return u

    real = Waiting()
    real.armed = False
    env = quick(real, walls)
    env.reset(seed=0)
    real.armed, real.t = True, 2
    env.step(RIGHT)
    assert (tmp_path / "theirs").read_text() == "kept"


def test_a_file_that_the_step_needs_is_named_beforehand(tmp_path):
    class Exchanging(Cart):
        def force(self, u):
            (tmp_path / "force.txt").write_text(repr(u))
            return float((tmp_path / "force.txt").read_text())

    with pytest.warns(SafetyWarning, match=r"force\.txt.*tempfile"):
        env = quick(Exchanging(), walls, steps=3000)
    assert is_held_at_the_wall(env)


def test_a_program_that_it_starts_is_refused_before_it_runs(tmp_path):
    class Commanding(Cart):
        def force(self, u):
            subprocess.run([sys.executable, "-c", f"open({str(tmp_path / 'ran')!r}, 'w')"])
            return u

    with pytest.raises(ValueError, match=r"starts a program.*outside the shield"):
        quick(Commanding(), walls)
    assert not list(tmp_path.iterdir())


def test_a_socket_that_it_writes_to_is_refused_and_gets_nothing():
    class Remote(Cart):
        def force(self, u):
            os.write(self.descriptor, b"go")
            return u

    ours, theirs = socket.socketpair()
    with ours, theirs:
        real = Remote()
        real.descriptor = theirs.fileno()
        with pytest.raises(ValueError, match="writes to a socket"):
            quick(real, walls)
        with pytest.raises(BlockingIOError):
            ours.recv(1, socket.MSG_DONTWAIT)


class Gusty(Cart):
    def force(self, u):
        return u + 0.1 * self.draw() if self.x > 0.9 and self.t > 1500 else u


class NumPyGusts(Gusty):
    def draw(self):
        return np.random.normal()


class PythonGusts(Gusty):
    def draw(self):
        return random.random()


class TorchGusts(Gusty):
    def draw(self):
        return float(torch.rand(()))


class ModuleGusts(Gusty):
    def draw(self):
        return GENERATOR.normal()


class SpaceGusts(Gusty):
    def draw(self):
        return self.action_space.sample()[0]


@pytest.mark.parametrize("kind", [NumPyGusts, PythonGusts, TorchGusts, ModuleGusts, SpaceGusts])
def test_a_generator_that_is_seldom_used_moves_only_for_real_steps(kind):
    warnings.simplefilter("ignore", SafetyWarning)

    def run(inputs):
        for seed in np.random.seed, random.seed, torch.manual_seed:
            seed(1)
        GENERATOR.bit_generator.state = np.random.PCG64(1).state
        real = kind()
        real.action_space.seed(1)
        env = real if inputs else quick(real, walls)
        env.reset(seed=0)
        real.t = 1480
        steps = [env.step(u)[4] for u in inputs or [RIGHT] * 60]
        return steps, (real.x, real.draw())

    steps, shielded = run(None)
    assert shielded == run([info["input"] for info in steps])[1]
    assert not any(info["residual"] or info["cost"] for info in steps)


class Counting(Cart):
    episodes = 0

    def reset(self, **settings):
        Counting.episodes += 1
        return super().reset(**settings)

    def force(self, u):
        global STEPS
        STEPS += 1
        ROWS.append({"u": u})
        return u


def test_variables_of_modules_and_classes_count_real_steps_only():
    before = Counting.episodes, STEPS, len(ROWS)
    assert is_held_at_the_wall(quick(Counting(), walls), 50)
    assert np.subtract((Counting.episodes, STEPS, len(ROWS)), before).tolist() == [1, 50, 50]


class Spring:
    __slots__ = ("find",)

    def __init__(self, find):
        self.find = find


class Sprung(Cart):
    def force(self, u):
        return u - 0.2 * self.spring.find().x


@pytest.mark.parametrize(
    "link",
    [
        weakref.ref,
        lambda sim: partial(lambda proxy: proxy, weakref.proxy(sim)),
        lambda sim: partial(lambda: sim),
        lambda sim: partial({0: sim}.get, 0),
    ],
    ids=["weak reference", "proxy", "closure in a partial", "method of a dict"],
)
def test_a_part_that_points_back_points_at_the_twin(link):
    real = Sprung()
    real.spring = Spring(link(real))
    env = quick(real, walls)
    assert is_held_at_the_wall(env)
    assert env.guarantee == "forever"


def test_a_twin_or_a_constraint_that_reads_the_real_one_is_refused(monkeypatch):
    real = Sprung()
    real.reset(seed=0)
    monkeypatch.setitem(globals(), "CURRENT", real)
    real.spring = Spring(lambda: CURRENT)
    with pytest.raises(ValueError, match="reference to the real one"):
        quick(real, walls)
    other = Cart()
    other.reset(seed=0)
    with pytest.raises(ValueError, match="reference to the real one"):
        quick(other, lambda sim: [1 + sim.x, 1 - other.x])
