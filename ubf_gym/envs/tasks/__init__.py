"""One file per task: its model, specification, backup and nominal controller."""

from functools import cache

from ubf_gym.envs.tasks.bicycle import Bicycle
from ubf_gym.envs.tasks.corridor import Corridor
from ubf_gym.envs.tasks.double_integrator import DoubleIntegrator
from ubf_gym.envs.tasks.moving_obstacles import MovingObstacles
from ubf_gym.envs.tasks.quadrotor import Quadrotor
from ubf_gym.envs.tasks.single_integrator import SingleIntegrator
from ubf_gym.envs.tasks.task import Task

__all__ = ["TASKS", "Quadrotor", "Task", "get_task"]

TASKS: dict[str, type[Task]] = {
    task.__name__: task
    for task in (SingleIntegrator, DoubleIntegrator, Quadrotor, Corridor, Bicycle, MovingObstacles)
}


@cache
def get_task(name: str, obstacle_count: int) -> Task:
    """One instance per process, so that all environments share its compiled code."""
    return TASKS[name](obstacle_count)
