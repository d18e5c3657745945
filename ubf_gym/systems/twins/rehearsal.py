"""Run a stranger's code for the first time in a forked process, where it can harm nothing.

A copy may hold the number of a physics client, or reach the real environment through a module.
Only running it shows that. In the fork, memory is its own, and every way out is shut and watched.
"""

import gc
import os
import pickle
import signal
import stat
import sys
import tempfile
import time
import traceback
from collections.abc import Callable, Collection
from contextlib import suppress
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from typing import Any, NoReturn, TypeVar

from ubf_gym.systems.twins.errors import BadTwin
from ubf_gym.systems.twins.muffling import WRITING, Muffler, is_held_back

T = TypeVar("T")
Tick = Callable[[float], None]
"""Takes the share of the work that is done."""

HUNG_SECONDS = 4.0
"""A fork lacks the threads of XLA and the like, and code that needs them waits for ever."""
_WAYS_OUT = {
    **dict.fromkeys(
        ("subprocess.Popen", "os.system", "os.posix_spawn", "os.exec"), "starts a program"
    ),
    **dict.fromkeys(("socket.connect", "socket.sendto", "socket.sendmsg"), "uses the network"),
    "sqlite3.connect": "opens a database",
}


class NoFork(Exception):
    """This work cannot be done in a fork."""


def rehearse(work: Callable[[Tick], T], tick: Tick, outlets: Collection[int]) -> T:
    """What `work` returns or raises. The descriptors in `outlets` are known to be written to."""
    if sys.platform != "linux":
        raise NoFork
    ours, theirs = Pipe(duplex=False)
    with ours, theirs:
        try:
            with Muffler():  # JAX and Python warn of every fork
                child = os.fork()
        except OSError:
            raise NoFork from None
        if not child:
            _perform(work, theirs, outlets)
        theirs.close()
        try:
            outcome, trace = _await(ours, tick)
        finally:
            with suppress(ProcessLookupError, ChildProcessError):
                os.kill(child, signal.SIGKILL)
                os.waitpid(child, 0)
    if isinstance(outcome, BaseException):
        raise outcome from (RuntimeError(trace) if trace else None)
    return outcome


def _await(pipe: Connection, tick: Tick) -> Any:
    """The fork sends the shares that are done, and then an outcome."""
    done, heard = 0.0, time.monotonic()
    with suppress(EOFError):
        while time.monotonic() - heard < HUNG_SECONDS:
            tick(done)
            if pipe.poll(0.2):
                if not isinstance(message := pipe.recv(), float):
                    return message
                done, heard = message, time.monotonic()
    raise NoFork


def _perform(
    work: Callable[[Tick], object], pipe: Connection, outlets: Collection[int]
) -> NoReturn:
    try:
        gc.freeze()  # the parent's garbage is the parent's to finalise
        if torch := sys.modules.get("torch"):
            torch.set_num_threads(1)
        traps, effects = _shut_descriptors(pipe.fileno()), _shut_ways_out()
        try:
            message = work(pipe.send), ""
        except BaseException as error:
            message = _portable(error)
        for descriptor in traps.keys() - outlets:
            with suppress(OSError):  # it has been closed
                if os.fstat(descriptor).st_size:
                    effects.append(f"writes to {traps[descriptor]}")
        if effects:
            message = _reaches_out(effects[0]), ""
        pipe.send(message)
    finally:
        os._exit(0)


def _reaches_out(effect: str) -> BadTwin:
    return BadTwin(
        f"The environment {effect} as it runs, and so would its twin, many times a step. Move "
        "that side effect into a wrapper outside the shield. If the simulator needs it, pass "
        "snapshot=(save, restore)."
    )


def _portable(error: BaseException) -> tuple[BaseException, str]:
    """A traceback does not survive pickling, so its text goes along."""
    text = "".join(traceback.format_exception(error))
    if "in forked subprocess" in text or "would hang here" in text:
        return NoFork(), text
    try:
        return pickle.loads(pickle.dumps(error)), text
    except Exception:
        return BadTwin(f"Testing the twin failed with {error!r}."), text


def _shut_descriptors(keep: int) -> dict[int, str]:
    """Lead each inherited file, pipe and socket to an empty file of its own. Returns its name."""
    import fcntl  # not on every system

    traps = {}
    for descriptor in sorted(map(int, os.listdir("/proc/self/fd"))):
        link = f"/proc/self/fd/{descriptor}"
        with suppress(OSError):
            name, flags = os.readlink(link), fcntl.fcntl(descriptor, fcntl.F_GETFL)
            if descriptor == keep:
                continue
            if not flags & WRITING and stat.S_ISREG(os.fstat(descriptor).st_mode):
                with open(link, "rb") as own:  # or reading would move the parent's position
                    own.seek(os.lseek(descriptor, 0, os.SEEK_CUR))
                    os.dup2(own.fileno(), descriptor)
                continue
            with tempfile.TemporaryFile() as trap:
                os.dup2(trap.fileno(), descriptor)
            if descriptor > 2:
                traps[descriptor] = name if name.startswith("/") else "a " + name.split(":")[0]
    return traps


def _shut_ways_out() -> list[str]:
    """Returns a list that gains each attempt."""
    effects: list[str] = []

    def hook(event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open" and arguments[2] & WRITING and is_held_back(arguments[0]):
            raise PermissionError(f"A twin must not write {arguments[0]}.")  # past the muffler
        if event in _WAYS_OUT and arguments[0] != ":memory:" and not _is_importing():
            effects.append(_WAYS_OUT[event])
            raise PermissionError(f"A twin that {_WAYS_OUT[event]} is not allowed.")

    sys.addaudithook(hook)
    return effects


def _is_importing() -> bool:
    """A library that is imported late may look for others, by running `ldconfig` for example."""
    frames = traceback.walk_stack(None)
    return any(frame.f_code.co_filename.startswith("<frozen importlib") for frame, _ in frames)
