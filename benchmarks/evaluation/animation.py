"""An episode as a GIF, in real time."""

from contextlib import closing
from itertools import islice
from pathlib import Path

import numpy as np
from gymnasium.vector import SyncVectorEnv
from PIL import Image

from ubf_gym.agents.agent import AgentMaker
from ubf_gym.agents.environments import Environment
from ubf_gym.benchmarks.evaluation.episodes import play

FRAME_SECONDS = 0.04
LAST_FRAME_MILLISECONDS = 1200


def save_gif(environment: Environment, make_agent: AgentMaker, seed: int, path: Path) -> None:
    """The episode that starts from `reset(seed=seed)`, or as much of it as `most_frames` hold."""
    one, most = environment.rendered(), environment.most_frames
    dt = 1 / (one.metadata.get("render_fps") or 25)
    stride = max(round(FRAME_SECONDS / dt), 1)
    with closing(SyncVectorEnv([lambda: one])) as env:
        observations, _ = env.reset(seed=seed)
        first = Image.fromarray(np.asarray(one.render()))
        steps = enumerate(play(env, make_agent(env, seed), observations, quiet=True), 1)
        drawn = (one.render() for number, step in steps if number % stride == 0 or step["ended"])
        rest = [Image.fromarray(np.asarray(frame)) for frame in islice(drawn, most)]
    durations = [round(1000 * dt * stride)] * len(rest) + [LAST_FRAME_MILLISECONDS]
    path.parent.mkdir(parents=True, exist_ok=True)
    first.save(path, save_all=True, append_images=rest, duration=durations, loop=0, optimize=True)
