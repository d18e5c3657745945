"""`ubf-gym coverage`: how much of what is viable a filter lets the agent use."""

from ubf_gym.benchmarks.coverage.measure import Sizes, Survey, survey, table
from ubf_gym.benchmarks.coverage.picture import figure

__all__ = ["Sizes", "Survey", "figure", "survey", "table"]
