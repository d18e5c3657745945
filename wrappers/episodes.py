"""Hold a loop's episodes and run its stages on them: as machine code, or in plain Python."""

from collections.abc import Iterable, Sequence
from functools import cached_property, partial

import numpy as np
from jax.typing import ArrayLike

from ubf_gym.filters.safety_filter import SafetyFilter
from ubf_gym.runtime.program import Program, Row, Table
from ubf_gym.runtime.sharing import Shared
from ubf_gym.wrappers.loop import ControlLoop, Episode


class Compiled(Shared):
    """The programs of a loop that is all JAX. Environments share them.

    `safety` is what its filter was made from, if it has a barrier.
    """

    def __init__(self, loop: ControlLoop, safety: SafetyFilter | None = None) -> None:
        self.loop, self.safety = loop, safety

    @cached_property
    def programs(self) -> dict[str, Program[Episode]]:
        loop, example = self.loop, self.loop.example()
        stages = "begin", "decide", "observe", "mask"
        return {x: Program(getattr(loop, x), example, loop.certifier.backend) for x in stages}


class CompiledEpisodes:
    """One environment is one row of a table and a batch is more, so that both agree exactly."""

    def __init__(self, code: Compiled, rows: int | None) -> None:
        self.code, self._table = code, Table(code.loop.example(), rows)

    def __getstate__(self) -> dict[str, object]:
        # A copy of a view would no longer follow the table.
        return {name: vars(self)[name] for name in ("code", "_table")}

    @property
    def loop(self) -> ControlLoop:
        return self.code.loop

    @property
    def backend(self) -> str:
        return self.code.programs["decide"].backend

    @cached_property
    def view(self) -> Episode:
        return self._table.view

    @cached_property
    def _report(self) -> np.ndarray:
        return self._table.block(lambda episode: episode.report)

    def report(self) -> Iterable[ArrayLike]:
        return self._report.tolist() if self._report.ndim == 1 else self._report.T.copy()

    def run(self, stage: str, rows: Sequence[Row] | None = None) -> None:
        self._table.run(self.code.programs[stage], rows)


class InterpretedEpisode:
    """The same for one environment whose certifier is plain Python."""

    backend = "python"

    def __init__(self, loop: ControlLoop) -> None:
        self.loop, self.view = loop, loop.example()

    def report(self) -> Iterable[ArrayLike]:
        return list(map(float, self.view.report))

    def run(self, stage: str, rows: Sequence[Row] | None = None) -> None:
        work = partial(getattr(self.loop, stage), self.view)
        self.view = work() if stage == "observe" else self.loop.certifier.run(work)


def episodes_of(loop: ControlLoop) -> CompiledEpisodes | InterpretedEpisode:
    """For one environment. A loop is compiled only if all of it is JAX."""
    is_plain = loop.certifier.backend == "python"
    return InterpretedEpisode(loop) if is_plain else CompiledEpisodes(Compiled(loop), None)
