"""Choose the kind of twin, and hand one out only when it has passed the probe."""

import sys
from functools import partial

import gymnasium as gym

from ubf_gym import validation
from ubf_gym.systems.twins import layers, probe
from ubf_gym.systems.twins.ambient import Quiet, seeded
from ubf_gym.systems.twins.contents import Contents, changes, contents, spell
from ubf_gym.systems.twins.copying import names_a_window
from ubf_gym.systems.twins.errors import BadTwin, Unfaithful
from ubf_gym.systems.twins.margins import Margins, Safe
from ubf_gym.systems.twins.replica import Replica, Traits
from ubf_gym.systems.twins.restoring import Hooks, RestoredReplica, sources
from ubf_gym.systems.twins.twin import Advance, Builder, Twin

_ADVANCE = "advance(sim, action) -> (terminated, info)"


def make_twin(
    env: gym.Env,
    safe: Safe,
    snapshot: Hooks | None = None,
    *,
    observed: bool = False,
    advance: Advance | None = None,
) -> Twin:
    """A tested twin of `env`, which is left as it was, with its random streams.

    Args:
        env: The environment, with its wrappers. It need not have been reset.
        safe: `safe(sim)` or `safe(sim, info)` on the unwrapped environment or its twin. It returns
            a number or several, all >= 0 where safe.
        snapshot: `(save, restore)`, for a simulator that cannot be copied: `save(sim)` returns its
            state and `restore(sim, state)` puts it back. Its bound methods will do too.
        observed: Keep `twin.observation`, for a policy to act on.
        advance: `advance(sim, action) -> (terminated, info)`, to run in place of `step`.

    Raises:
        BadTwin: With the cause and the remedy.
    """
    validation.instance("env", env, gym.Env, "pass a single Gymnasium environment")
    if not isinstance(env.action_space, gym.spaces.Box | gym.spaces.Discrete):
        raise BadTwin(
            f"The action space must be a Box or Discrete, not {env.action_space}. "
            "Convert it with an ActionWrapper."
        )
    observed = validation.flag("observed", observed)
    if advance is not None and not callable(advance):
        raise BadTwin(f"advance must be a function, {_ADVANCE}, not {advance!r}.")
    if advance is not None and observed:
        raise BadTwin("advance= gives no observation for your backup to act on: leave one out.")
    margins = Margins(safe)
    with Quiet(), seeded(0):
        margins.refuse_closure(env.unwrapped)
        if snapshot is None:
            return _tested(env, margins, _builder(env.unwrapped), observed, advance)
        for source in sources(snapshot, env.unwrapped):
            try:
                return _tested(
                    env, margins, partial(RestoredReplica, snapshot, source), observed, advance
                )
            except Unfaithful as error:
                failure = error
    raise BadTwin(
        f"snapshot= does not restore the environment: {failure.cause}. Make save return all that "
        "a step reads and changes, or else filter with a fitted model."
    ) from failure


def _builder(sim: gym.Env) -> Builder:
    module = sys.modules.get("gymnasium.envs.mujoco.mujoco_env")  # to import it needs MuJoCo
    if module and isinstance(sim, module.MujocoEnv):
        from ubf_gym.systems.twins.physics import MujocoReplica

        return MujocoReplica
    return Replica


def _tested(
    env: gym.Env, margins: Margins, build: Builder, observed: bool, advance: Advance | None
) -> Twin:
    try:
        reference = build(env, observed, Traits())
        put_back = reference.borrow()
        try:
            traits = _probe(reference, margins, build, observed, advance)
        finally:
            put_back()
    except BadTwin:
        raise
    except Exception as error:
        raise Unfaithful(f"running a copy of it failed with {error!r}") from error
    by_sight = not (traits.fields or reference.model())
    if by_sight and len(layers.needed(env, True)) > len(reference.real):
        # The observation will serve as the vector, so it must be the one that the caller sees.
        return _tested(env, margins, build, True, advance)
    return Twin(env, margins, build, observed, traits, advance)


def _probe(
    reference: Replica, margins: Margins, build: Builder, observed: bool, advance: Advance | None
) -> Traits:
    copied = not isinstance(reference, RestoredReplica)
    before = contents(reference.real)
    reference.follow()
    if copied:
        _demand_equal(before, contents(reference.own), "a copy loses or alters {}")
    traits = probe.survey(reference, margins)
    may_be_bare = traits.bare and reference.model() and not (observed or margins.needs_info)
    for bare in (True, False) if may_be_bare else (False,):
        traits = traits._replace(bare=bare)
        try:
            seconds = probe.examine(
                Twin(reference.top, margins, build, observed, traits), reference
            )
            break
        except Unfaithful:
            if not bare:
                raise
    if advance is not None:
        traits = traits._replace(bare=False)
        seconds = _examine_advance(
            Twin(reference.top, margins, build, observed, traits, advance), reference
        )
    if copied:
        _demand_equal(before, contents(reference.real), "running a copy changes the real {}")
    return traits._replace(seconds=seconds)


def _examine_advance(twin: Twin, reference: Replica) -> float:
    """The twin has passed without `advance`, so any fault is that function's."""
    try:
        return probe.examine(twin, reference)
    except Exception as error:
        cause = error.cause.partition(". Some")[0] if isinstance(error, Unfaithful) else repr(error)
        raise BadTwin(
            f"advance= does not do what the environment's step does: {cause}. It must be "
            f"{_ADVANCE}, and do the work of the wrappers inside the shield too."
        ) from error


def _demand_equal(a: Contents, b: Contents, complaint: str) -> None:
    for path in changes(a, b):
        dropped = b.get(path[:2], ...) is None and names_a_window(path[1][1])
        if not dropped:
            raise Unfaithful(complaint.format(spell(path)))
