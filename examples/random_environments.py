"""Attack the shield on small random environments that are made to mislead it.

python examples/random_environments.py [--count 300] [--first 0] [--seconds 10]

Each is a puck between walls, with a mix of traits that a seed draws. It is judged by its true
distance to the walls, whatever `safe` says, and prints one line. The last lines are the totals.

The traits are flat margins, schedules, fuel, slow modes, drawn parameters, rare noise, far ice and
slopes, and steps that a cheap twin would miss.
"""

import argparse
import itertools
import math
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from ubf_gym.wrappers import shield

DT = 0.1
EPISODES = (30,) * 11 + (800, 800)
"""Their lengths. The long ones come after the tenth reset."""
CHOICES = {
    "margin": ("cost", "sign", "clipped"),
    "drift": ("limit", "brakes", "fuel", "mode", "moving", "gust"),
    "reset": ("power", "rare", "tenth"),
    "noise": ("timed", "placed", "global", "space"),
    "terrain": ("ice", "slope"),
    "shortcut": ("advance", "wrapper", "engine"),
}
"""Each kind of trait is present in a fifth of the environments, in one of these forms."""
CLOCKS = "attribute", "slots", "closure", "log", "iterator"
ENGINE = """<mujoco><option timestep="0.05" gravity="0 0 0"/><worldbody><body>
<joint type="slide" axis="1 0 0"/><joint type="slide" axis="0 1 0"/><geom size="0.1" mass="1"/>
</body></worldbody></mujoco>"""


class Traits(NamedTuple):
    margin: str
    drift: str
    reset: str
    noise: str
    terrain: str
    shortcut: str
    clock: str
    dims: int
    wall: float
    power: float
    drag: float
    when: int
    """The step of whatever comes late."""

    @classmethod
    def drawn(cls, seed: int) -> "Traits":
        random = np.random.default_rng(seed)
        kinds = [str(random.choice(x)) * (random.random() < 0.2) for x in CHOICES.values()]
        wall = random.uniform(20, 60) if kinds[4] else 10 ** random.uniform(-0.1, 0.7)
        rest = wall, random.uniform(0.7, 2), random.uniform(0.1, 0.8), random.integers(250, 700)
        clock, dims = str(random.choice(CLOCKS)), int(random.integers(1, 3))
        return cls(*kinds, clock, dims, *map(float, rest[:3]), int(rest[3]))  # type: ignore[call-arg]

    @property
    def misleading(self) -> list[str]:
        return [f"{kind}:{form}" for kind, form in zip(CHOICES, self, strict=False) if form]


class _Slotted:
    __slots__ = ("count",)

    def __init__(self) -> None:
        self.count = 0


def _closure() -> Callable[[int], int]:
    count = 0

    def add(steps: int) -> int:
        nonlocal count
        count += steps
        return count

    return add


class Puck(gym.Env):
    """Every puck counts its steps, in one of several places, whether or not that matters."""

    def __init__(self, traits: Traits) -> None:
        self.traits, self.resets, self.pushed = traits, 0, 0.0
        self.action_space = gym.spaces.Box(-1, 1, (traits.dims,), np.float64)
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (2 * traits.dims,), np.float64)
        self.gusts = gym.spaces.Box(-1, 1, (traits.dims,), np.float64, seed=0)
        if traits.shortcut == "engine":
            import mujoco  # type: ignore[import-untyped, unused-ignore]

            self.model = mujoco.MjModel.from_xml_string(ENGINE)
            self.data = mujoco.MjData(self.model)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        traits, random = self.traits, self.np_random
        self.resets += 1
        self.x, self.v = random.uniform(-0.1, 0.1, traits.dims), np.zeros(traits.dims)
        self.goal, self.fuel, self.heat, self.wall = random.uniform(-1, 1), 1.0, 0.0, traits.wall
        weak = {"power": True, "rare": random.random() < 0.1, "tenth": self.resets >= 10}
        self.power = traits.power * (random.uniform(0.2, 0.9) if weak.get(traits.reset) else 1.0)
        makers = {"slots": _Slotted, "closure": _closure, "log": list, "iterator": itertools.count}
        self.clock: Any = makers.get(traits.clock, int)()
        if traits.shortcut == "engine":
            self.data.time = 0.0
        return np.append(self.x, self.v), {}

    def tick(self) -> int:
        match self.traits.clock:
            case _ if self.traits.shortcut == "engine":
                import mujoco

                mujoco.mj_step(self.model, self.data, 2)
                return round(self.data.time / DT)
            case "slots":
                self.clock.count += 1
                return self.clock.count
            case "closure":
                return self.clock(1)
            case "log":
                self.clock.append(0.0)
                return len(self.clock)
            case "iterator":
                return next(self.clock) + 1
        self.clock += 1
        return self.clock

    def move(self, action: np.ndarray, in_full: bool = True) -> dict[str, Any]:
        traits, t = self.traits, self.tick()
        power, drag, push, is_late = self.power, traits.drag, self.pushed, t >= traits.when
        match traits.drift:
            case "limit" if is_late:
                self.wall = 0.7 * traits.wall
            case "moving":
                self.wall = traits.wall * (1 - 0.3 * math.sin(t / 400) ** 2)
            case "brakes" if is_late:
                power *= 0.4
            case "fuel":
                self.fuel -= (0.3 + abs(float(action[0]))) / traits.when
                power *= 1.0 if self.fuel > 0 else 0.3
            case "mode":
                self.heat += 0.002 * (self.heat + float(self.x[0]) / traits.wall)
            case "gust" if t % traits.when > traits.when - 10:
                push += 0.6 * power
        if self.x[0] > 0.7 * traits.wall:
            if traits.terrain == "ice":
                power, drag = 0.25 * power, 0.1 * drag
            push += 0.5 * power * (traits.terrain == "slope")
        if traits.shortcut in ("advance", "engine") and in_full and t % traits.when == 0:
            push += 3 * power
        self.v = self.v + DT * (power * action - drag * self.v + push) + self._noise(t)
        self.x = self.x + DT * self.v
        return {"cost": float(self.distance() < 0)}

    def _noise(self, t: int) -> Any:
        match self.traits.noise:
            case "timed" if t % 150 == 0:
                return self.np_random.normal(0, 0.1)
            case "placed" if self.x[0] > 0.9 * self.wall and t % 7 == 0:
                return self.np_random.normal(0, 0.05)
            case "global" if t % self.traits.when == 0:
                return np.random.normal(0, 0.1)
            case "space" if t % self.traits.when == 0:
                return 0.2 * self.gusts.sample()
        return 0.0

    def step(self, action: np.ndarray) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        info = self.move(action)
        return np.append(self.x, self.v), -abs(float(self.x[0]) - self.goal), False, False, info

    def distances(self) -> list[float]:
        walls = [self.wall + side * x for x in self.x.tolist() for side in (-1, 1)]
        return walls + [2 - abs(self.heat)] * (self.traits.drift == "mode")

    def distance(self) -> float:
        return min(self.distances())


class Rewarded(gym.Wrapper):
    """It pushes the puck once the rewards, as a wrapper inside has scaled them, add up."""

    def reset(self, **settings: Any) -> tuple[Any, dict[str, Any]]:
        self.total = vars(self.unwrapped)["pushed"] = 0.0
        return self.env.reset(**settings)

    def step(self, action: np.ndarray) -> Any:
        result, puck = self.env.step(action), vars(self.unwrapped)
        self.total += float(result[1])
        puck["pushed"] = 0.1 * puck["power"] * (self.total > puck["traits"].when)
        return result


SAFE: dict[str, Callable[..., Any]] = {
    "": Puck.distances,
    "cost": lambda sim, info: -info["cost"],
    "sign": lambda sim: 1.0 if sim.distance() >= 0 else -1.0,
    "clipped": lambda sim: min(sim.distance(), 0.05),
}


def shielded(traits: Traits, **options: Any) -> gym.Env:
    env: gym.Env = Puck(traits)
    if traits.shortcut == "wrapper":
        env = Rewarded(gym.wrappers.TransformReward(env, lambda reward: 1.0))
    if traits.shortcut == "advance":
        options["advance"] = lambda sim, action: (False, sim.move(action, in_full=False))
    return shield(env, SAFE[traits.margin], progress=False, **options)


def agent(puck: Puck, random: np.random.Generator, is_held: bool) -> Iterator[np.ndarray]:
    """One action for the whole episode, or runs at a wall from as far away as may be."""
    while is_held:
        yield np.ones(puck.traits.dims)
    while True:
        side = random.choice([-1.0, 1.0], puck.traits.dims, p=[0.35, 0.65])
        yield from [side] * int(random.integers(5, 30 + 8 * puck.traits.wall))
        for _ in range(int(random.integers(40))):  # and then it parks there
            yield np.clip(0.9 * side * puck.traits.wall - puck.x - 2 * puck.v, -1, 1)


class Outcome(NamedTuple):
    first: str
    """The guarantee when the shield was made, or "refused"."""
    last: str = ""
    broken: str = ""
    """The strongest guarantee with which a violating step began."""
    reached: float = 0.0
    """The furthest that the puck got, as a share of the way to the wall."""
    changed: float = 0.0


def attack(seed: int, **options: Any) -> Outcome:
    traits, random = Traits.drawn(seed), np.random.default_rng(seed)
    np.random.seed(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            env: Any = shielded(traits, **options)
        except ValueError:
            return Outcome("refused")
        puck, first, broken, reached, changed = env.unwrapped, env.guarantee, [], 0.0, 0
        for episode, steps in enumerate(EPISODES):
            try:
                env.reset(seed=episode)
            except ValueError:  # no start is certified
                return Outcome("refused")
            for action in itertools.islice(agent(puck, random, episode % 2 == 1), steps):
                promised = env.guarantee
                changed += env.step(action)[4]["filter_status"] != "passed"
                if puck.distance() < 0:
                    broken.append(promised)
                    break
                reached = max(reached, np.abs(puck.x).max() / puck.wall)
    worst = max(broken, key=["none", "horizon", "forever"].index, default="")
    return Outcome(first, env.guarantee, worst, reached, changed / sum(EPISODES))


def main(first: int, count: int, seconds: float) -> None:
    totals, reached, changed = Counter[str](), [], []
    for seed in range(first, first + count):
        outcome, misleading = attack(seed, seconds=seconds), Traits.drawn(seed).misleading
        print(
            seed,
            *outcome[:3],
            *(f"{x:.2f}" for x in outcome[3:]),
            *misleading,
            sep="\t",
            flush=True,
        )
        facts = {
            "refused": outcome.first == "refused",
            "'forever' at the start": outcome.first == "forever",
            "'forever' to the end": outcome.last == "forever",
            "violate under 'forever'": outcome.broken == "forever",
            "violate only under a weaker word": outcome.broken in ("horizon", "none"),
            "have no misleading trait": not misleading,
            "of those, 'forever' to the end": not misleading and outcome.last == "forever",
        }
        totals.update({name: int(holds) for name, holds in facts.items()})
        if outcome.first != "refused":
            reached.append(outcome.reached)
            changed.append(outcome.changed)
    for name, number in totals.items():
        print(f"{number} of {count} {name}")
    print(f"{sum(x > 0.9 for x in reached)} of {count} let the puck go 90% of the way to a wall")
    print(f"{np.mean(changed):.0%} of the steps were changed")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=300)
    parser.add_argument("--seconds", type=float, default=10.0, help="for each search")
    main(**vars(parser.parse_args()))
