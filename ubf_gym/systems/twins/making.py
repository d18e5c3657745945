"""Choose the kind of twin, and hand one out only when it has passed the probe."""

import gc
import mmap
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from ubf_gym import validation
from ubf_gym.runtime.deadline import Deadline
from ubf_gym.systems import limits
from ubf_gym.systems.actions import Actions
from ubf_gym.systems.twins import layers, probe, sight
from ubf_gym.systems.twins.contents import Contents, changes, contents, peek, spell
from ubf_gym.systems.twins.copying import names_a_window
from ubf_gym.systems.twins.errors import BadTwin, Unfaithful, brief
from ubf_gym.systems.twins.layout import LARGEST
from ubf_gym.systems.twins.margins import Margins, Safe
from ubf_gym.systems.twins.muffling import Muffler, is_outlet
from ubf_gym.systems.twins.rehearsal import NoFork, Tick, rehearse
from ubf_gym.systems.twins.replica import Replica, Traits
from ubf_gym.systems.twins.restoring import Hooks, RestoredReplica, sources
from ubf_gym.systems.twins.twin import Advance, Builder, Twin

SHARE = 0.2
"""Of the deadline, after which the twin is not tested further before it is used."""
MOST_NEEDED = 8
"""Files that a twin is let write, since its steps fail without them."""
_ADVANCE = "advance(sim, action) -> (terminated, info)"
_passed: dict[str, Traits] = {}
"""By identity, so that many copies of an environment take one examination."""
_unforkable: set[type] = set()


class _Verdict(NamedTuple):
    traits: Traits
    observed: bool
    margins: int


def make_twin(
    env: gym.Env,
    safe: Safe,
    snapshot: Hooks | None = None,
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
    observed = validation.flag("observed", observed)
    if advance is not None and not callable(advance):
        raise BadTwin(f"advance must be a function, {_ADVANCE}, not {advance!r}.")
    if advance is not None and observed:
        raise BadTwin("advance= gives no observation for your backup to act on: leave one out.")
    margins = Margins(safe)
    with Muffler():
        margins.refuse_closure(env.unwrapped)
    exam = _Exam(env, margins, _builder(env.unwrapped), observed, advance, deadline or Deadline(50))
    exam, verdict = (exam, exam.rehearsed()) if snapshot is None else _restored(exam, snapshot)
    traits, margins.size = verdict.traits, verdict.margins
    if snapshot is None:
        _passed[traits.identity] = traits
    if traits.written:
        warnings.warn(_writes(traits.written), validation.SafetyWarning, stacklevel=7)
    twins = (
        Twin(env, margins, exam.build, verdict.observed, traits._replace(fields=fields), advance)
        for fields in (traits.fields, *traits.rivals)
    )
    first = next(twins)
    fitting = (x for x in (first, *twins) if len(x.replica.layout.buffer) == state_size)
    return first if state_size is None else next(fitting, first)


def _writes(files: tuple[str, ...]) -> str:
    return (
        f"The environment fails unless it may write {brief(', '.join(files))}, so its twin writes "
        "that file too, many times a step. If that does harm, keep its content in an attribute, "
        "or in a file that each step makes with tempfile."
    )


def _builder(sim: gym.Env) -> Builder:
    if "mujoco" in sys.modules:
        from ubf_gym.systems.twins import physics

        if physics.engine_names(sim):
            return physics.MujocoReplica
    return Replica


def _restored(exam: "_Exam", snapshot: Hooks) -> tuple["_Exam", _Verdict]:
    for source in sources(snapshot, exam.env.unwrapped):
        try:
            own = replace(exam, build=partial(RestoredReplica, snapshot, source))
            return own, own.verdict(own.tick)
        except Unfaithful as error:
            failure = error
    raise BadTwin(
        f"snapshot= does not restore the environment: {failure.cause}. Make save return all that "
        "a step reads and changes, or else filter with a fitted model."
    ) from failure


@dataclass(frozen=True)
class _Exam:
    """In a fork the twin is held against the real environment, and otherwise against a replica."""

    env: gym.Env
    margins: Margins
    build: Builder
    observed: bool
    advance: Advance | None
    deadline: Deadline
    is_forked: bool = False

    def tick(self, done: float) -> None:
        self.deadline.report("Testing the twin", done)

    def rehearsed(self) -> _Verdict:
        twin = Twin(self.env, self.margins, self.build, self.observed, Traits(whole=True))
        held = [*twin.parts, *(variable.get() for variable in twin.ambient.outlets)]
        # What is written to mapped memory shows outside a fork too.
        shares_memory = any(_is_mapped(part) for part in held)
        try:
            if type(self.env.unwrapped) not in _unforkable:
                own = replace(self, is_forked=not shares_memory)
                return rehearse(own.verdict, self.tick, set(_descriptors(held)))
        except NoFork:
            _unforkable.add(type(self.env.unwrapped))
        except BadTwin as error:
            raise error from (RuntimeError(error.rehearsal) if error.rehearsal else None)
        return self.verdict(self.tick)

    def verdict(self, tick: Tick) -> _Verdict:
        """Of the cheapest and most harmless twin that passes."""
        needed: tuple[str, ...] = ()
        while True:
            muffler = Muffler(needed)
            try:
                with _preserved(needed):
                    return self._cheap_or_whole(Traits(written=needed), muffler, tick)
            except BadTwin:
                if not muffler.dropped or len(needed) >= MOST_NEEDED:
                    raise
                needed += tuple(sorted(muffler.missed or muffler.dropped))

    def _cheap_or_whole(self, traits: Traits, muffler: Muffler, tick: Tick) -> _Verdict:
        try:
            return self.attempt(traits, muffler, tick)
        except BadTwin as first:
            try:
                return self.attempt(traits._replace(whole=True), muffler, tick)
            except BadTwin:
                raise first from first.__cause__

    def attempt(self, traits: Traits, muffler: Muffler, tick: Tick) -> _Verdict:
        def has_time(done: float) -> bool:
            tick(done)
            return self.deadline.elapsed < SHARE * self.deadline.seconds

        twin = Twin(self.env, self.margins, self.build, self.observed, traits)
        twin.muffler, muffler.missed = muffler, set()
        try:
            with twin.experimenting(), _guarded(twin.replica):
                verdict = self._probe(twin, has_time)
        except (BadTwin, limits.TooLarge):
            raise
        except Exception as error:
            raise Unfaithful(f"running a copy of it failed with {brief(repr(error))}") from error
        if muffler.missed:
            raise Unfaithful(f"it reads back what it writes to {min(muffler.missed)}")
        return verdict or replace(self, observed=True).attempt(traits, muffler, tick)

    def _probe(self, first: Twin, has_time: probe.Patience) -> _Verdict | None:
        """None if the twin has to keep the observation."""
        replica, copied = first.replica, not isinstance(first.replica, RestoredReplica)
        before = contents(replica.real)
        replica.follow()
        if copied:
            # Slots often hold caches, which a copy need not.
            plain = {p: x for p, x in before.items() if all(get is not peek for get, _ in p)}
            kept = {path: x for path, x in contents(replica.own).items() if path in plain}
            _demand_equal(plain, kept, "a copy loses or alters {}")
        traits, large = probe.survey(first, self.margins, has_time)
        if copied:
            _demand_equal(before, contents(replica.real), "running a copy changes the real {}")
        if not (traits.fields or replica.engine):
            # The observation will serve as the vector, so it must be the one that the caller sees.
            if len(layers.needed(self.env, True, traits.whole)) > len(replica.real):
                return None
            if (seen := sight.size(self.env.observation_space)) > LARGEST:
                traits = traits._replace(fields=large)
                limits.require(state=0 if large else seen)
        is_stock = layers.steps_as_stock(self.env.unwrapped)
        needs_step = self.observed or self.margins.needs_info or self.advance is not None
        may_be_bare = replica.engine and is_stock and not (needs_step or traits.whole)
        traits = traits._replace(bare=traits.bare and may_be_bare)
        twin = Twin(self.env, self.margins, self.build, self.observed, traits, self.advance)
        limits.require(state=len(twin.replica.layout.buffer), margins=self.margins.size)
        twin.muffler = first.muffler
        traits = traits._replace(identity=twin.identify())
        known = _passed.get(traits.identity) if copied else None
        traits = known or self._examined(first, traits, has_time)
        return _Verdict(traits, self.observed, self.margins.size)

    def _examined(self, first: Twin, traits: Traits, has_time: probe.Patience) -> Traits:
        reference = _spliced(first.replica.real) if self.is_forked else first.replica.top

        def examine(traits: Traits, advance: Advance | None) -> Traits:
            twin = Twin(reference, self.margins, self.build, self.observed, traits, advance)
            twin.muffler = first.muffler
            return probe.examine(twin, reference, layers.time_limit(self.env), has_time)

        if traits.bare:
            with suppress(Unfaithful):
                return examine(traits, None)
        traits = examine(traits._replace(bare=False), None)
        if self.advance is None:
            return traits
        try:  # the twin has passed without it, so any fault is that function's
            return examine(traits, self.advance)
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
def _guarded(replica: Replica) -> Iterator[None]:
    put_back = replica.borrow()
    try:
        yield
    finally:
        put_back()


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


def _is_mapped(value: Any) -> bool:
    while isinstance(value, np.ndarray):
        value = value.base if value.flags.writeable else None
    return isinstance(value, mmap.mmap | memoryview)


def _descriptors(held: list[Any]) -> Iterator[int]:
    """Of the files that the twin is given a sink for. A CSV writer holds its file's `write`."""
    for outlet in filter(is_outlet, held):
        for file in (outlet, *(getattr(x, "__self__", None) for x in gc.get_referents(outlet))):
            with suppress(AttributeError, OSError, ValueError):
                yield file.fileno()  # type: ignore[union-attr]


def _demand_equal(a: Contents, b: Contents, complaint: str) -> None:
    for path in changes(a, b):
        dropped = b.get(path[:2], ...) is None and names_a_window(path[1][1])
        if not dropped:
            raise Unfaithful(complaint.format(spell(path)))
