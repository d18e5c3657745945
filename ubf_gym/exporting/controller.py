"""What the C functions compute, on the one record that is their `ubf_state`.

The filter is the wrapper's own loop. Where Python would raise or warn, this sets an alarm.
"""

import copy
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ubf_gym.barriers import tree
from ubf_gym.certifiers.model import Kept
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
from ubf_gym.wrappers.inner.stack import read_attribute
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
        self._simulation: Simulation | None = None
        if (task := stack.task) and origin.safety:
            loop.judge = loop.judge or _judge(task)
            if not stack.suspects and params.size == task.default_params.size:
                is_random = np.any(read_attribute("has_random_layout", stack.env))
                self._simulation = simulation_of(task, bool(is_random), None)
        episode = loop.example()
        x = episode.point.x
        episode = episode._replace(point=Point.at(x, u, 0.0, ()))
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
        """A number that is not finite is replaced by the expected one, and the agent abstains."""
        loop, shown, (x, _, action, _) = self._loop, state.shown, state.arguments
        is_running = state.phase == RUNNING
        given = Point.at(x, shown.input, shown.time, shown.params)
        x, u, t = map(_finite_or, given.motion, state.episode.point.motion)
        z = Point.at(x, u, t, shown.params)
        is_blind = ~_is_finite(given) | ~(is_running | (state.phase == FRESH))
        abstains, cannot_begin = is_blind | ~_is_finite(action), is_blind & ~is_running

        episode = self._caught_up(state.episode._replace(point=z), is_running)
        idle = z.u if loop.takes_input else 0 * z.u
        episode = loop.decide(episode._replace(action=choose(abstains, idle, action)), abstains)
        (_, status, barrier, _), (u, _, after, _), _ = episode.outcome
        is_lost = cannot_begin | ~_is_finite(u)
        held = choose(is_running | (state.phase == FRESH), z.u, self.example.shown.input)
        u = choose(is_lost, loop.actuator.clipped(held), u)
        least = BACKUP if loop.certifier.backups else CORRECTED
        status = choose(is_blind | is_lost, UNCERTIFIED, jnp.maximum(status, least * abstains))

        raised = alarms.UNCERTIFIED * (status == UNCERTIFIED) + BAD_ARGUMENT * abstains
        expected = Point.at(_finite_or(after.x, z.x), u, after.t, ())
        return State(
            Shown(shown.params, u, after.t, after.x, barrier),
            state.arguments._replace(status=status),
            choose(cannot_begin, 0, state.alarms | episode.trouble) | raised,
            choose(cannot_begin, state.phase, RUNNING),
            episode._replace(point=expected),
        )

    def _caught_up(self, episode: Episode, is_running: Array) -> Episode:
        """With the step before closed, or else with the episode begun."""
        loop, kept = self._loop, episode.state.kept
        layout = Layout((_without_params(self.example.episode.state.kept), 0))

        def typed(kept: object, trouble: Field) -> tuple[Any, Field]:
            return layout.typed(layout.doubles((_without_params(kept), trouble)))  # type: ignore[arg-type]

        def begun() -> tuple[Any, Field]:
            start = loop.begin(episode)
            violates = loop.judge(episode.point)[0] if loop.judge else False
            trouble = alarms.UNCERTIFIED * ~start.admitted + alarms.VIOLATION * violates
            return typed(start.state.kept, trouble)

        new, trouble = jax.lax.cond(
            is_running, lambda: typed(kept, loop.observe(episode).trouble), begun
        )
        new = new._replace(params=kept.params) if isinstance(new, Kept) else new
        return episode._replace(state=episode.state._replace(kept=new), trouble=trouble)


def _without_params(kept: object) -> object:
    """They may be too many for a branch. Under other ones a plan is only checked once more."""
    return kept._replace(params=()) if isinstance(kept, Kept) else kept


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
