"""Find the agent that a user names.

`eval` takes a run's folder, an SB3 model's zip file, `module:policy` (an object with `predict`, or
a function of one observation), or one of `idle`, `random`, `held`, `adversarial` and `nominal`. All
but a run need `--task`. Runs and SB3 files can execute code when loaded: open only those you trust.

The zip file may be of any algorithm of SB3 or `sb3-contrib`, if its spaces fit the environment. One
that was trained under `VecNormalize` is refused without its statistics. `--vecnormalize FILE` names
them, and `none` does without. Otherwise they are sought beside `NAME.zip`: `NAME_vecnormalize.pkl`,
`vecnormalize.pkl`, `vec_normalize.pkl`, and where `CheckpointCallback` and the RL Zoo put them. An
off-policy model whose observations another wrapper changed looks normalised too: pass `none`.
"""

from dataclasses import replace
from pathlib import Path

from gymnasium.vector import VectorEnv
from gymnasium.vector.utils import iterate
from stable_baselines3.common.base_class import BaseAlgorithm

from ubf_gym.agents import environments, manifest, normalization
from ubf_gym.agents.agent import Agent, AgentMaker, batched, predicting
from ubf_gym.agents.runs import load_run
from ubf_gym.agents.scripted import SCRIPTED, WITHOUT_TASK
from ubf_gym.agents.trained import Trained, load_model
from ubf_gym.wrappers.naming import load, respelled


def agent_name(name: str, also: tuple[str, ...] = ()) -> str:
    """A scripted agent's name or one of `also`, spelt as there; or a path; or "module:policy"."""
    known = [*SCRIPTED, *also]
    if name in known or Path(name).exists():
        return name
    name = respelled(name.strip(), known)
    if name in known or ":" in name or (name and Path(name).exists()):
        return name
    raise ValueError(
        f"Unknown agent {name!r}. Give one of {', '.join(known)}, a run's folder, a model's zip "
        "file, or module:policy."
    )


def environment_of(agent: str, task: str | None) -> environments.Environment:
    """The one that `task` names. What is not given comes from the agent's run, if it is one."""
    agent = agent_name(agent)
    if agent not in SCRIPTED and Path(agent).is_dir():
        return environments.of_run(manifest.read(Path(agent))["config"], task)
    if task is None:
        raise ValueError(f"{agent} does not know its task: pass --task.")
    return environments.resolve(task)


def find_agent(name: str, statistics: str | None = None, on_task: bool = True) -> AgentMaker:
    """What builds the agent from a vector environment and a seed.

    Args:
        name: A scripted agent's, a training run's folder, an SB3 model's file, or "module:policy"
            for an object with `predict` or a function of one observation.
        statistics: For an SB3 model, its `VecNormalize` file or "none". By default it is sought.
        on_task: Whether the environment will be a built-in task.
    """
    name = agent_name(name)
    found = _scripted(name, on_task) if name in SCRIPTED else _loaded(name, on_task)
    if statistics is None:
        return found
    if not isinstance(found, Trained):
        raise ValueError(f"{name} is not a stable-baselines3 model: leave out --vecnormalize.")
    named = None if statistics.strip().lower() == "none" else normalization.load(Path(statistics))
    return replace(found, statistics=named, seeks=False)


def _scripted(name: str, on_task: bool) -> AgentMaker:
    if not (on_task or name in WITHOUT_TASK):
        raise ValueError(
            f"The {name} agent knows only the built-in tasks. Give random, held, a run's folder, "
            "a model's zip file, or module:policy."
        )
    return (SCRIPTED if on_task else WITHOUT_TASK)[name]


def _loaded(name: str, on_task: bool) -> AgentMaker:
    path = Path(name)
    if path.is_dir():
        run = load_run(path)
        return Trained(run.model, run.statistics, name)
    found = load_model(path, discrete=not on_task) if path.exists() else load(name)
    if isinstance(found, BaseAlgorithm):
        own = found.get_vec_normalize_env()
        return Trained(found, own, name, seeks=own is None, on_task=on_task)
    if hasattr(found, "predict"):
        return lambda env, seed: predicting(found, env, name)
    if not callable(found):
        raise TypeError(f"{name} must have a predict method, or be a function of the observation.")

    def row_by_row(env: VectorEnv, seed: int) -> Agent:
        seen, space = env.observation_space, env.single_action_space
        return lambda observations, _: batched([*map(found, iterate(seen, observations))], space)

    return row_by_row
