"""Ctrl-C in a shield's step reaches the user, and the shield goes on as if nothing had happened."""

import builtins
import os
import signal
import sys
import time
from contextlib import suppress

import gymnasium as gym
import numpy as np
import pytest

from ubf_gym.wrappers import shield

pytestmark = pytest.mark.filterwarnings("error")


class Trigger:
    """Each step calls it. A test puts its own method in."""

    def __call__(self):
        pass


TRIGGER = Trigger()


class Sled(gym.Env):
    action_space = gym.spaces.Box(-1, 1, (2,))
    observation_space = gym.spaces.Box(-np.inf, np.inf, (2,), np.float64)

    def reset(self, *, seed=None, options=None):
        self.x = self.v = 0.0
        return np.zeros(2), {}

    def step(self, action):
        TRIGGER()
        self.v += 0.2 * float(action[0])
        self.x += 0.1 * self.v
        return np.array([self.x, self.v]), 0.0, False, False, {}


@pytest.fixture
def env():
    """At the limit, where each step is corrected."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
    env = shield(Sled(), lambda sim: 1 - abs(sim.x), steps=16_000)
    env.reset()
    push(env, 20)
    return env


def push(env, steps):
    for _ in range(steps):
        info = env.step(np.ones(2, np.float32))[4]
        assert (info["cost"], info["residual"], info["episode_uncertified"]) == (0, 0, 0)
    assert env.guarantee == "forever"
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert type(builtins.print).__name__ == "builtin_function_or_method"


def ctrl_c():
    os.kill(os.getpid(), signal.SIGINT)


def raised():
    raise KeyboardInterrupt


def swallowed():
    with suppress(BaseException):
        ctrl_c()
        time.sleep(0.001)


def hung():
    ctrl_c()
    time.sleep(600)


def at_step(act, count):
    left = iter(range(count, -1, -1))
    return lambda self: act() if next(left, 1) == 0 else None


@pytest.mark.parametrize("act", [ctrl_c, raised, swallowed])
def test_in_any_step_of_the_twin_or_of_the_plant(env, act, monkeypatch):
    for count in range(60):
        monkeypatch.setattr(Trigger, "__call__", at_step(act, count))
        with pytest.raises(KeyboardInterrupt):
            push(env, 100)
        push(env, 2)


def test_it_ends_a_step_that_hangs(env, monkeypatch):
    monkeypatch.setattr(Trigger, "__call__", at_step(hung, 0))
    with pytest.raises(KeyboardInterrupt):
        push(env, 1)
    push(env, 5)


def test_at_any_line(env):
    def step_with_ctrl_c(line):
        lines = iter(range(line, -1, -1))

        def trace(frame, event, argument):
            if event == "line" and next(lines, 1) == 0:
                ctrl_c()
            return trace

        sys.settrace(trace)
        try:
            for _ in range(100):
                env.step(np.ones(2, np.float32))
        finally:
            sys.settrace(None)

    for line in [*range(0, 400, 2), *range(400, 6000, 23)]:
        with pytest.raises(KeyboardInterrupt):
            step_with_ctrl_c(line)
        push(env, 1)
