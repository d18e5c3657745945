"""The filter's cost. Each figure is compared with another from the same run.

The peers need the extra `.[peers]`. Each solves an easier problem: one QP at the present state,
with no rate limit, no rollout and no check of the next step. cbfpy runs with the settings that it
recommends for a CPU, and has a box for the input's ball. The `ubf` package has no walls, and OSQP
gets its QP ready-made.
"""

from ubf_gym.benchmarks.speed import sections

SECTIONS = {
    "step": sections.step,
    "disturbance": sections.disturbance,
    "layers": sections.layers,
    "peers": sections.peers,
    "vector": sections.vector,
    "jax": sections.jax_env,
    "ppo": sections.ppo,
    "startup": sections.startup,
    "obstacles": sections.obstacles,
    "memory": sections.memory,
}
