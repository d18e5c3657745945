"""Test the assumptions behind a filter's guarantee, on the environment that it guards."""

from ubf_gym.wrappers.checker.report import check_filter

__all__ = ["check_filter"]
