"""Choose the kind of twin, and hand one out only when it has passed the probe."""

import gc
import mmap
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from pathlib import Path

import gymnasium as gym
import numpy as np

from ubf_gym import validation
from ubf_gym.runtime.deadline import Deadline
from ubf_gym.systems import limits
from ubf_gym.systems.actions import Actions
from ubf_gym.systems.twins import layers, layout, probe, restoring
from ubf_gym.systems.twins.code import essence
from ubf_gym.systems.twins.errors import NO_COPY, BadTwin, Unfaithful, brief
from ubf_gym.systems.twins.margins import Margins, Safe
from ubf_gym.systems.twins.muffling import Muffler, is_outlet
from ubf_gym.systems.twins.rehearsal import NoFork, Tick, rehearse
from ubf_gym.systems.twins.replica import Traits
from ubf_gym.systems.twins.twin import Advance, Twin

SHARE = 0.2
"""Of the deadline, after which the twin is not tested further before it is used."""
MOST_NEEDED = 8
"""Files that a twin is let write, since its steps fail without them."""
_ADVANCE = "advance(sim, action) -> (terminated, info)"
_passed: dict[tuple[str, str, int | None], Traits] = {}
"""By identity, `snapshot=` and state size, so that many copies take one examination."""
_unforkable: set[type] = set()


def make_twin(
    env: gym.Env,
    safe: Safe,
    snapshot: restoring.Hooks | None = None,
    *,
    observed: bool = False,
    advance: Advance | None = None,
    deadline: Deadline | None = None,
    state_size: int | None = None,
) -> Twin:
    """A tested twin of `env`, which is left as it was, and so is the world.

    Args:
        env: The environment, with its wrappers. It need not have been reset.
        safe: `safe(sim)` or `safe(sim, info)` on the unwrapped environment or its twin. It returns
            a number or several, all >= 0 where safe.
        snapshot: `(save, restore)`, for a simulator that cannot be copied: `save(sim)` returns its
            state and `restore(sim, state)` puts it back. Its bound methods will do too.
        observed: Keep `twin.observation`, for a policy to act on.
        advance: `advance(sim, action) -> (terminated, info)`, to run in place of `step`.
        deadline: Cuts the test short on a slow simulator, and shows its progress.
        state_size: The length of the vector that a saved backup was found on.

    Raises:
        BadTwin: With the cause and the remedy.
        TypeError: If the action space is of a kind that `Actions` does not take.
    """
    validation.instance("env", env, gym.Env, "pass a single Gymnasium environment")
    limits.require(inputs=len(Actions(env.action_space).low))
    asked = Traits(validation.flag("observed", observed), shortcut=advance is not None)
    if advance is not None and not callable(advance):
        raise BadTwin(f"advance must be a function, {_ADVANCE}, not {advance!r}.")
    margins, deadline = Margins(safe), deadline or Deadline(50)
    with Muffler():
        margins.refuse_closure(env.unwrapped)
    hooks, sources = (None, ()) if snapshot is None else restoring.adapted(snapshot, env.unwrapped)
    make = partial(Twin, env, margins, hooks, advance)
    tick, hooks_code = partial(deadline.report, "Testing the twin"), repr(list(essence(hooks, 5)))
    exam = _Exam(make, hooks_code, state_size, deadline, tick)
    traits = exam.restored(asked, sources) if hooks else exam.rehearsed(asked)
    if traits.source in ("", restoring.COPY):  # any other may rest on a handle of its own
        for size in state_size, layout.size(traits.fields):
            _passed[traits.identity, hooks_code, size] = traits
    if traits.written:
        warnings.warn(_writes(traits.written), validation.SafetyWarning, stacklevel=7)
    margins.size = traits.margins
    return make(replace(traits))


def _writes(files: tuple[str, ...]) -> str:
    return (
        f"The environment fails unless it may write {brief(', '.join(files))}, so its twin writes "
        "that file too, many times a step. If that does harm, keep its content in an attribute, "
        "or in a file that each step makes with tempfile."
    )


@dataclass(frozen=True)
class _Exam:
    """Turns the traits that are asked for into those of a twin that has passed.

    In a fork the twin is held against the real environment, and otherwise against a replica.
    """

    make: Callable[[Traits], Twin]
    hooks_code: str
    state_size: int | None
    deadline: Deadline
    tick: Tick
    is_forked: bool = False

    def has_time(self, done: float) -> bool:
        self.tick(done)
        return self.deadline.elapsed < SHARE * self.deadline.seconds

    def restored(self, asked: Traits, sources: tuple[str, ...]) -> Traits:
        for source in sources:
            try:
                return self.cheapest(replace(asked, source=source))
            except Unfaithful as error:
                failure = error
        raise BadTwin(
            f"snapshot= does not restore the environment: {failure.cause}. Make save return all "
            f"that a step reads and changes, or {NO_COPY}"
        ) from failure

    def rehearsed(self, asked: Traits) -> Traits:
        twin = self.make(replace(asked, whole=True))
        held = [*twin.ambient.code.parts, *(x.variable.get() for x in twin.ambient.outlets)]

        def work(tick: Tick) -> Traits:
            # What is written to mapped memory shows outside a fork too.
            return replace(self, tick=tick, is_forked=not any(map(_is_mapped, held))).cheapest(
                asked
            )

        if type(twin.env.unwrapped) not in _unforkable:
            with suppress(NoFork):
                return rehearse(work, self.tick, set(_descriptors(held)))
            _unforkable.add(type(twin.env.unwrapped))
        return self.cheapest(asked)

    def cheapest(self, asked: Traits) -> Traits:
        """It leaves out what it can, and is let write no more files than it must."""
        muffler, failures = Muffler(asked.written), []
        for whole in (False, True):
            try:
                with _preserved(asked.written):
                    return self._attempt(replace(asked, whole=whole), muffler)
            except BadTwin as error:
                failures.append(error)
        if not muffler.dropped or len(asked.written) >= MOST_NEEDED:
            raise failures[0]
        written = (*asked.written, *sorted(muffler.missed or muffler.dropped))
        return self.cheapest(replace(asked, written=written))

    def _attempt(self, asked: Traits, muffler: Muffler) -> Traits:
        first = self.make(replace(asked))
        first.muffler, muffler.missed = muffler, set()
        try:
            with first.experimenting():
                traits = probe.survey(first, self.state_size, self.has_time)
                passed = traits and self._examined(first, traits)
        except (BadTwin, limits.TooLarge):
            raise
        except Exception as error:
            raise Unfaithful(f"running a copy of it failed with {brief(repr(error))}") from error
        if muffler.missed:
            raise Unfaithful(f"it reads back what it writes to {min(muffler.missed)}")
        return passed or self._attempt(replace(asked, observed=True), muffler)

    def _examined(self, first: Twin, traits: Traits) -> Traits:
        limits.require(state=layout.size(traits.fields), margins=traits.margins)
        fresh, limit = first.sibling(first.env, replace(traits)), layers.time_limit(first.env)
        with fresh.experimenting():
            fresh.draw(0)
            traits.identity = fresh.inventory.digest(traits.observed, limit, traits.written)
        known = _passed.get((traits.identity, self.hooks_code, self.state_size))
        if known and known.source == traits.source:
            return known
        reference = _spliced(first.replica.real) if self.is_forked else first.replica.top

        def examine(traits: Traits) -> Traits:
            return probe.examine(first.sibling(reference, traits), limit, self.has_time)

        if traits.bare:
            with suppress(Unfaithful):
                return examine(replace(traits))
        stepped = examine(replace(traits, bare=False, shortcut=False))
        try:  # the twin has passed without `advance`, so any fault is that function's
            return examine(replace(stepped, shortcut=True)) if traits.shortcut else stepped
        except Exception as error:
            cause = error.cause.partition(". Some")[0] if isinstance(error, Unfaithful) else error
            raise BadTwin(
                f"advance= does not do what the environment's step does: {brief(cause)}. It must "
                f"be {_ADVANCE}, and do the work of the wrappers inside the shield too."
            ) from error


def _spliced(stack: list[gym.Env]) -> gym.Env:
    """The real layers without those that the twin goes without. Only for a fork."""
    for outer, inner in pairwise(stack):
        vars(outer)["env"] = inner
    vars(stack[-1])["render_mode"] = None
    return stack[0]


@contextmanager
def _preserved(names: tuple[str, ...]) -> Iterator[None]:
    """Leave these files as they are now."""
    before = {path: path.read_bytes() if path.is_file() else None for path in map(Path, names)}
    try:
        yield
    finally:
        for path, content in before.items():
            if content is not None:
                path.write_bytes(content)
            elif path.is_file():
                path.unlink()


def _is_mapped(value: object) -> bool:
    while isinstance(value, np.ndarray):
        value = value.base if value.flags.writeable else None
    return isinstance(value, mmap.mmap | memoryview)


def _descriptors(held: list[object]) -> Iterator[int]:
    """Of the files that the twin is given a sink for. A CSV writer holds its file's `write`."""
    for outlet in filter(is_outlet, held):
        for file in (outlet, *(getattr(x, "__self__", None) for x in gc.get_referents(outlet))):
            with suppress(AttributeError, OSError, ValueError):
                yield file.fileno()  # type: ignore[union-attr]
