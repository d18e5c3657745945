"""Print the line of the table in docs/safety-gymnasium.md for each run that `train` wrote.

python examples/safety_gymnasium_table.py RUN ... [--episodes N]
"""

import argparse
from collections import Counter
from pathlib import Path

import jax
from jax import Array

from ubf_gym.agents import load_run
from ubf_gym.agents.safety_gymnasium import point_robot
from ubf_gym.runtime.host import on_host

SEED = 500_000
model_steps = 0


def count_model_steps() -> None:
    """Compiled code counts nothing, so each step of the Point robot's model is made to call in."""
    step = point_robot.step

    def count(position: float) -> tuple[float]:
        global model_steps
        model_steps += 1
        return (0.0,)

    def counted(x: Array, u: Array) -> Array:
        return step(x, u) + on_host(count, (0.0,), jax.lax.stop_gradient(x[0]))[0]

    point_robot.step = counted


def line(folder: Path, episodes: int) -> str:
    run, totals, before = load_run(folder), Counter[str](), model_steps
    env, config, last = run.make_env(), run.config, run.history[-1]
    for episode in range(episodes):
        observation, ended = env.reset(seed=SEED + episode)[0], False
        while not ended:
            action = run.model.predict(observation, deterministic=True)[0]
            observation, reward, terminated, truncated, info = env.step(action)
            changed = info.get("filter_status", "passed") != "passed"
            totals.update(steps=1, reward=reward, cost=info["cost"], changed=int(changed))
            ended = terminated or truncated
    twin_steps = model_steps - before
    if env.has_wrapper_attr("twin_steps"):
        twin_steps = env.get_wrapper_attr("twin_steps")
    filtered = [
        f"{totals['changed'] / totals['steps']:.0%}",
        f"{twin_steps / totals['steps']:.1f}",
    ]
    cells = [
        config["task"].removeprefix("Safety").removesuffix("Velocity"),
        config["filter"] or "ours",
        f"{last['step']:,}",
        f"{last['violations']:,.0f}",
        f"{totals['reward'] / episodes:,.1f}",
        f"{totals['cost'] / episodes:.1f}",
        *(["–"] * 2 if config["filter"] else filtered),
    ]
    return f"| {' | '.join(cells)} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="+", type=Path)
    parser.add_argument("--episodes", type=int, default=10)
    options = parser.parse_args()
    count_model_steps()
    for folder in options.runs:
        print(line(folder, options.episodes), flush=True)
