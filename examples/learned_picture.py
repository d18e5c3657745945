"""Animate PPO early in training, unfiltered and behind a learned backup, with its falls counted.

It takes the policies that learned_training.py saved after a twentieth of its steps. Without a
screen, set MUJOCO_GL=egl.
"""

import argparse
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from fragile import TASKS
from learned_training import make, opened
from PIL import Image, ImageDraw, ImageFont
from stable_baselines3.common.vec_env import DummyVecEnv

STEPS, EVERY, SIZE = 600, 8, 200


def frames(task: str, kind: str, folder: Path, label: str) -> Iterator[Image.Image]:
    totals = Counter[str]()
    view = {"render_mode": "rgb_array", "camera_name": "track", "width": SIZE, "height": SIZE}
    env = make(task, kind, folder, totals, **view)
    model = opened(folder / task / f"{kind}-0", DummyVecEnv([TASKS[task].make]), "early")
    model.set_random_seed(0)
    observation = env.reset(seed=0)[0]
    for step in range(STEPS):
        action = model.predict(model.get_vec_normalize_env().normalize_obs(observation))[0]
        observation, _, terminated, truncated, _ = env.step(action)
        if not step % EVERY:
            frame = Image.fromarray(env.render())
            text = f"{label}\nfalls: {totals['falls']}"
            ImageDraw.Draw(frame).text((8, 6), text, "white", ImageFont.load_default(15))
            yield frame
        if terminated or truncated:
            observation = env.reset()[0]
    env.close()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=["Hopper", "Walker2d", "Ant"])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--filter", choices=["twin", "barrier"], default="twin")
    parser.add_argument("--out", type=Path, default=Path("learned.gif"))
    given = parser.parse_args()
    sides = ("none", "Unfiltered"), (given.filter, "Shielded")
    each = [list(frames(given.task, kind, given.folder, label)) for kind, label in sides]
    first, *rest = (
        Image.fromarray(np.hstack(pair)).quantize(48) for pair in zip(*each, strict=True)
    )
    milliseconds = 1000 * EVERY * TASKS[given.task].make().unwrapped.dt
    first.save(given.out, save_all=True, append_images=rest, duration=milliseconds, loop=0)


if __name__ == "__main__":
    main()
