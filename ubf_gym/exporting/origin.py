"""Find the filter in an environment, and refuse one that cannot leave Python."""

from typing import Any, NamedTuple

import gymnasium as gym
from gymnasium.vector import SyncVectorEnv, VectorEnv

from ubf_gym.filters.safety_filter import SafetyFilter
from ubf_gym.systems.point import Point
from ubf_gym.wrappers import alarms
from ubf_gym.wrappers.episodes import CompiledEpisodes
from ubf_gym.wrappers.supervised import Supervised
from ubf_gym.wrappers.supervisor import Supervisor


class Origin(NamedTuple):
    supervisor: Supervisor
    safety: SafetyFilter | None
    """None for a learned barrier."""
    layers: list[Any]
    """The wrappers from the outside in. The last is the filter's."""

    def start(self) -> Point:
        """Where the environment is now."""
        if not self.supervisor.is_running:
            self.layers[-1].reset()
        return self.supervisor.point(... if self.supervisor.stack.rows is None else 0)


def _inside(layer: Any) -> object:
    """Of a vector of copies, the first. Stable-baselines3 is known by its attributes alone."""
    held = getattr(layer, "__dict__", {})
    if "envs" in held and (isinstance(layer, SyncVectorEnv) or hasattr(layer, "step_async")):
        return held["envs"][0]
    return held.get("venv", held.get("env"))


def of(env: object) -> Origin:
    if not (isinstance(env, gym.Env | VectorEnv) or hasattr(env, "step_async")):
        raise TypeError(
            f"export takes a filtered environment, not {type(env).__name__}. Pass "
            "UBFSafetyFilter(env, safety), or shield(env, safe, backup=learned, twin=False)."
        )
    layers = [env]
    while not isinstance(found := layers[-1], Supervised):
        if (inner := _inside(found)) is None:
            raise ValueError(
                "No filter was found in this environment. Pass one under UBFSafetyFilter or "
                "shield(twin=False), and not a vector of copies in other processes."
            )
        layers.append(inner)
    supervisor = found.supervisor
    if not isinstance(episodes := supervisor.episodes, CompiledEpisodes):
        raise ValueError(
            "This shield rolls out a twin of the simulator, in Python, so it cannot be exported. "
            "Export shield(env, safe, backup=learn_backup(make_env, safe), twin=False), or write "
            "the equations as a Model, for UBFSafetyFilter."
        )
    if episodes.code.safety is None and supervisor.guarantee != "learned":
        raise ValueError(
            "InputRate has no filter, and CLFCBFFilter calls OSQP in Python, so neither can be "
            "exported. Export UBFSafetyFilter, which takes the same policies."
        )
    if changed := supervisor.certifier.changed():
        raise ValueError(alarms.stale(changed))
    return Origin(supervisor, episodes.code.safety, layers)
