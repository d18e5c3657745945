"""The filter's cost. Each figure is compared with another from the same run."""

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
