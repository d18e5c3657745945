"""Record what the functions give in Python, for `main.c` to compare on the target."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ubf_gym.certifiers.learned import LearnedCertifier
from ubf_gym.exporting.controller import Controller
from ubf_gym.exporting.origin import Origin
from ubf_gym.runtime.program import Table
from ubf_gym.systems.attacker import AGENTS, Attacker
from ubf_gym.systems.point import Point

STEPS = 40
"""Of an episode. There is one for each kind of agent."""
NO_ACTION, NO_STATE = STEPS - 3, STEPS - 1
"""The steps that are given a NaN."""


class Vector(NamedTuple):
    """One step. The policy turns `observation` into `proposal`, and the filter gets `action`."""

    x: np.ndarray
    observation: np.ndarray
    proposal: np.ndarray
    action: np.ndarray
    input: np.ndarray
    status: np.ndarray


def recorded(
    origin: Origin, controller: Controller, start: Point, attacker: Attacker
) -> Iterator[Vector]:
    """States are rounded as a sensor would. So on no processor are they just as predicted."""
    table, functions = Table(controller.example), controller.functions
    (shown, arguments, *_), random = table.view, np.random.default_rng(1)
    certifier = origin.supervisor.certifier

    def run(name: str) -> None:
        if name in functions:
            table.run(functions[name].program)

    for agent in AGENTS:
        table.write(controller.example)
        shown.input[:], shown.time[...], x = start.u, start.t, start.x
        for step, action in zip(range(STEPS), attacker.agent(agent), strict=False):
            arguments.x[:] = np.where(step == NO_STATE, np.nan, x.astype(np.float32))
            arguments.observation[:] = random.normal(size=arguments.observation.shape)
            run("observe")
            run("policy")
            given = [part.copy() for part in arguments[:3]]
            arguments.action[:] = action = np.where(step == NO_ACTION, np.nan, action)
            run("filter")
            yield Vector(*given, action, shown.input.copy(), arguments.status.copy())  # type: ignore[call-arg]
            x = shown.predicted
            if isinstance(certifier, LearnedCertifier):  # it has no model to follow
                spread = certifier.learned.units.spread * step / STEPS
                x = start.x + spread * random.normal(size=len(x))
