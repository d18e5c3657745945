"""What the C functions compute, on the one record that is their `ubf_state`.

The filter is the wrapper's own loop. Where Python would raise or warn, this sets an alarm.
"""

import copy
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ubf_gym.barriers import tree
from ubf_gym.envs.simulation import Simulation, simulation_of
from ubf_gym.envs.tasks import Task
from ubf_gym.exporting.origin import Origin
from ubf_gym.filters.filter import BACKUP, CORRECTED, UNCERTIFIED
from ubf_gym.runtime.layout import Layout
from ubf_gym.runtime.library import Function
from ubf_gym.runtime.program import Program
from ubf_gym.runtime.staging import choose
from ubf_gym.systems.point import Field, Point
from ubf_gym.systems.twins import sight
from ubf_gym.wrappers import alarms
from ubf_gym.wrappers.loop import Episode, Judge

Policy = Callable[[Array, Array], Array]
"""From the inner environment's flat observation and the latest input to an action."""

BAD_ARGUMENT = 2 * alarms.TOPICS[-1]
FRESH, RUNNING = 4_242_001, 4_242_002
"""Phases of a record, which memory that was never reset is unlikely to hold."""


class Shown(NamedTuple):
    """The members that the header names. The caller may write to the first three."""

    params: Field
    input: Field
    time: Field
    predicted: Field
    barrier: Field


class Arguments(NamedTuple):
    x: Field
    observation: Field
    action: Field
    status: Field


class State(NamedTuple):
    shown: Shown
    arguments: Arguments
    alarms: Field
    phase: Field
    episode: Episode


class Controller:
    """`params` are those after a reset."""

    def __init__(self, origin: Origin, params: np.ndarray, policy: Policy | None) -> None:
        supervisor, self._policy = origin.supervisor, policy
        stack, u = supervisor.stack, supervisor.interface.initial_input.astype(float)
        self._loop = loop = copy.copy(supervisor.episodes.loop)
        seen = sight.flat(stack.observation_space, None)
        self._simulation = None
        if (task := stack.task) and origin.safety and loop.judge is None:
            loop.judge = _judge(task)
        if (
            task
            and origin.safety
            and not stack.suspects
            and params.size == task.default_params.size
        ):
            both = simulation_of(task, False, None), simulation_of(task, True, None)
            self._simulation = next(s for s in both if s.example.observation.size == seen.size)
        episode = loop.example()
        x = episode.point.x
        episode = episode._replace(point=Point.at(x, u, 0.0, params))
        shown, arguments = Shown(params, u, 0.0, x, 0.0), Arguments(x, seen, u, 0)
        self.example = State(shown, arguments, 0, FRESH, episode)
        self.layout = Layout(self.example)

    @cached_property
    def functions(self) -> dict[str, Function]:
        """By their names in C, after the prefix."""

        def program(function: Callable[[State], State]) -> Program[State]:
            return Program(function, self.example, "native")

        span = self.layout.span
        x, seen, action, status = (span(lambda s, i=i: s.arguments[i]) for i in range(4))  # type: ignore[misc]
        found = {"reset": Function(program(lambda _: self.example))}
        if self._simulation:
            found["observe"] = Function(program(self._observe), [x], [seen])
        if self._policy:
            found["policy"] = Function(program(self._act), [seen], [action])
        applied = span(lambda s: s.shown.input)
        found["filter"] = Function(program(self._filter), [x, action], [applied], status)
        found["alarms"] = Function(program(lambda s: s), returned=span(lambda s: s.alarms))
        return found

    def _observe(self, state: State) -> State:
        simulation: Simulation = self._simulation  # type: ignore[assignment]
        params, u, t, *_ = state.shown
        scene = simulation.example._replace(point=Point.at(state.arguments.x, u, t, params))
        # Clipping would hide an infinite state.
        seen = choose(_is_finite(scene.point), simulation.observe(scene).observation, jnp.nan)
        return state._replace(arguments=state.arguments._replace(observation=seen))

    def _act(self, state: State) -> State:
        assert self._policy is not None
        given = state.arguments.observation, state.shown.input
        action = choose(_is_finite(given), self._policy(*given), jnp.nan)
        return state._replace(arguments=state.arguments._replace(action=action))

    def _filter(self, state: State) -> State:
        is_running = state.phase == RUNNING
        can_begin = (state.phase == FRESH) & _is_finite(state.arguments.x)
        return jax.lax.cond(
            is_running | can_begin,
            lambda: self._typed(self._step(state, is_running)),
            lambda: self._typed(self._hold(state)),
        )

    def _hold(self, state: State) -> State:
        """With no state to go by, and none predicted."""
        shown, rest = state.shown, self.example.shown.input
        u = choose((state.phase == FRESH) & _is_finite(shown.input), shown.input, rest)
        return state._replace(
            shown=shown._replace(input=self._loop.actuator.clipped(u)),
            arguments=state.arguments._replace(status=UNCERTIFIED),
            alarms=alarms.UNCERTIFIED | BAD_ARGUMENT,
        )

    def _step(self, state: State, is_running: Array) -> State:
        loop, shown, (x, _, action, _) = self._loop, state.shown, state.arguments
        given, expected = Point.at(x, shown.input, shown.time, shown.params), state.episode.point
        z = jax.tree.map(_finite_or, given, expected)
        is_blind, abstains = ~_is_finite(given), ~_is_finite(action)

        def typed(episode: Episode) -> Episode:
            return self._typed(state._replace(episode=episode)).episode

        def begun(episode: Episode) -> Episode:
            episode = loop.begin(episode)
            violates = loop.judge(z)[0] if loop.judge else False
            trouble = alarms.UNCERTIFIED * ~episode.admitted + alarms.VIOLATION * violates
            return typed(episode._replace(trouble=trouble))

        episode = state.episode._replace(point=z)
        episode = jax.lax.cond(is_running, lambda e: typed(loop.observe(e)), begun, episode)
        idle = z.u if loop.takes_input else 0 * z.u
        episode = episode._replace(point=z, action=choose(abstains | is_blind, idle, action))
        episode = loop.decide(episode, abstains | is_blind)

        (_, status, barrier, _), (u, _, after, _), _ = episode.outcome
        is_lost = ~_is_finite(u)
        u = choose(is_lost, loop.actuator.clipped(z.u), u)
        least = BACKUP if loop.certifier.backups else CORRECTED
        status = choose(is_blind | is_lost, UNCERTIFIED, jnp.maximum(status, least * abstains))
        raised = alarms.UNCERTIFIED * (status == UNCERTIFIED) + BAD_ARGUMENT * (abstains | is_blind)
        expected = Point.at(_finite_or(after.x, z.x), u, after.t, z.params)
        return State(
            Shown(shown.params, u, after.t, after.x, barrier),
            state.arguments._replace(status=status),
            state.alarms | episode.trouble | raised,
            RUNNING,
            episode._replace(point=expected),
        )

    def _typed(self, state: State) -> State:
        return self.layout.typed(self.layout.doubles(state))  # type: ignore[arg-type]


def _is_finite(record: object) -> Array:
    """In loops, since parameters may be too many to unroll."""

    def holds(so_far: Array, number: Array) -> tuple[Array, None]:
        return so_far & jnp.isfinite(number), None

    so_far = jnp.asarray(True)
    for part in jax.tree.leaves(record):
        so_far = jax.lax.scan(holds, so_far, jnp.ravel(part))[0]
    return so_far


def _finite_or(given: Array, otherwise: Array) -> Array:
    return jnp.where(jnp.isfinite(given), given, otherwise)


def _judge(task: Task) -> Judge:
    """By the exact specification. In Python the task itself does that."""
    spec = (task.state_spec(guarded=False) & task.input_spec(guarded=False)).tree
    return lambda z: (~(tree.exact(spec, z) >= 0), False)
