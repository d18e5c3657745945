"""What a wrapper asks of whatever filters its actions: begin an episode, decide, and observe."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from ubf_gym.systems.actions import Actions
from ubf_gym.systems.point import Field
from ubf_gym.validation import Numbers
from ubf_gym.wrappers import alarms, status
from ubf_gym.wrappers.info import Reporter
from ubf_gym.wrappers.inner.protocol import Info
from ubf_gym.wrappers.inner.stack import Stack
from ubf_gym.wrappers.observer import Observer
from ubf_gym.wrappers.rewards import Penalties

RESET_ATTEMPTS = 100


class UncertifiedStart(ValueError):
    """An episode would begin where the filter cannot promise safety."""


class Interface(NamedTuple):
    """What an agent sends and is shown. It has an `observer` if its action is the rate."""

    inputs: Actions
    initial_input: np.ndarray
    observer: Observer | None
    penalties: Penalties
    status_codes: bool


class Driver(ABC):
    """It stands between a wrapper and a filter, whether that has a model or a twin.

    Attributes:
        is_refuted: The environment has shown that an assumption of the guarantee fails.
        judges: Whether it can tell a violation by itself.
    """

    judges = True

    def __init__(self, stack: Stack, interface: Interface, has_barrier: bool) -> None:
        self.stack, self.interface = stack, interface
        self.inputs, _, self.observer, self.penalties, codes = interface
        self.action_space: spaces.Space = self.inputs.space
        if self.observer is not None:
            self.action_space = spaces.Box(-1, 1, self.inputs.space.shape, np.float32)
        zero = 0.0 if stack.rows is None else np.zeros(stack.rows)
        self._reporter = Reporter(zero, status.as_code if codes else status.as_text, has_barrier)
        self.alarms, self.is_refuted = alarms.Alarms(), False

    @property
    def guarantee(self) -> str:
        return "none" if self.is_refuted else self.promise

    @property
    def evidence(self) -> str:
        return self.grounds if self.guarantee == "forever" else "none"

    @property
    @abstractmethod
    def promise(self) -> str:
        """The guarantee for as long as nothing has refuted it."""

    @property
    @abstractmethod
    def grounds(self) -> str:
        """The kind of evidence for the terminal sets."""

    @property
    @abstractmethod
    def backend(self) -> str: ...

    @property
    @abstractmethod
    def input(self) -> np.ndarray:
        """The latest, in a new array."""

    @property
    @abstractmethod
    def report(self) -> Iterable[Field]:
        """The fields of a `Report` on the latest step or reset."""

    @abstractmethod
    def start(self, observation: Any, info: Info) -> bool:
        """Begin a single environment's episode. Returns whether its start is certified."""

    @abstractmethod
    def refusal(self, row: Any = ...) -> UncertifiedStart:
        """The error for a start that is not."""

    def catch_up(self) -> bool:
        """Before a decision. False if it was reset behind the wrapper, to an uncertified start."""
        return True

    @abstractmethod
    def decide(self, action: Numbers) -> Any:
        """The input to apply, as the environment takes it."""

    @abstractmethod
    def observe(self, observation: Any, info: Info, ended: bool) -> None:
        """Book a single environment's step, and warn of what it shows."""

    @abstractmethod
    def masks(self) -> np.ndarray:
        """The discrete actions that would pass. Where none would, all: an agent must pick one."""

    def require_masks(self) -> None:
        """Tools ask whether the attribute exists."""
        if not self.inputs.is_discrete:
            raise AttributeError(f"Only Discrete actions have masks, not {self.inputs.space}.")

    def observation(self, inner: Any) -> Any:
        return inner if self.observer is None else self.observer(inner, self.input)

    def info(self, inner: Info) -> Info:
        """The wrapper's entries, for the latest step or reset."""
        return self._reporter.entries(inner, self.input, self.report)
