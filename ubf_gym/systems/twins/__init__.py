"""Twins: private copies of a Gymnasium environment, for the filter to roll forward.

A twin runs your code many times a step, so it is kept from the real environment and from the world,
and is tested for as long as it is used. Each kind of environment has its own:

- **Anything whose attributes can be copied**: Those attributes, copied again before each decision,
  so that changes by hand arrive.
- **One that holds an `MjModel` and an `MjData`**: The same, with a model and data of its own. Views
  and accessors kept as attributes lead into those. Where the step is Gymnasium's own and nothing
  needs its `info` or observation, MuJoCo alone steps it.
- **With `snapshot=(save, restore)`**: `save(sim)` returns the state and `restore(sim, state)` puts
  it back, on a second instance if one can be made, and else on the real one. Bound methods will do.
  PyBullet needs this.
- **Box2D, hardware**: None: learn a barrier, give a simulator that resembles it, or fit a model.

Wrappers inside the shield that can change a step are copied too, with all that lie inside them.
Apply `Autoreset` outside. A table that runs out past the time limit, or at a step that no episode
has outlived, ends a rollout as the episode's end does. So does a step that fails after that end.

The action space may be a `Box`, `Discrete`, `MultiDiscrete` or `MultiBinary`, or a `Dict` or
`Tuple` of those. The twin heeds the environment's own mask, from `action_masks()` or
`info["action_mask"]`. It may be flat, as in sb3-contrib, or have the form that the space's
`sample(mask)` takes.

## What it is kept from

Where your step or reset does one of these, in the twin:

- **Changes the `MjModel`**: It changes its own. Arrays over 64 KiB, such as terrain, are taken over
  at resets, and textures never.
- **Has a `__del__`, or holds something that has**: A copy's does nothing.
- **Points back at the environment, through a closure, a `partial` or a weak reference**: It points
  at the twin.
- **Draws from `np.random`, `random`, torch, a space, or a generator in a module or class**: It
  draws the same numbers, and the generator is put back.
- **Changes a variable of its own modules or classes**: The same.
- **Writes, moves or removes files, calls `print`, or logs**: Nothing happens. Files that it makes
  with `tempfile` work.
- **Fails unless it may write a file**: That file is written, after a warning that names it.
- **Starts a program, opens a database, or writes to a socket or a descriptor**: Refused. Move that
  into a wrapper outside the shield, or pass `snapshot=`.
- **Keeps state behind a handle, or reads the real environment through a global**: Refused, with the
  real one untouched.

A `KeyboardInterrupt` in a twin's step, or in `safe`, `advance`, `save` or `restore`, reaches you
with all of this put back, and the twin can go on.

The twin first runs in a forked process, where it is held against the real environment with every
way out shut. These are beyond that test:

- There is no fork with `snapshot=`, outside Linux, or for code that needs threads, such as XLA's.
  The twin is then tested against a second copy, and a shared handle may be moved before it is
  refused.
- A file that a library opens by name in C, such as with `torch.save`, is written. So is whatever
  goes to `sys.stdout.write`, or to another thread.
- A side effect that first comes after the test is held back only if it is among the first six
  above. Each decision watches the global generators and the six smallest variables, and the search
  watches all.

## How it is tested

The first test takes 1,200 steps, over ten short episodes and then whole ones, or a fifth of
`seconds=` if that is less. Every real step is then compared with the twin's. If they differ and the
twin had left something out, it leaves out nothing from then on, and `guarantee` falls to
`"horizon"`. Otherwise it falls to `"none"`. Both warn.

A rollout in which MuJoCo diverges, a number overflows, or the state turns NaN is unsafe.

**A random environment** gives a warning. Its twin shares the generator and so knows the future
noise, which no filter on a real system does. `env.foresight` is then true, and `foresight=False`
does without it.

## A quicker twin

A twin that runs the environment's `step` pays for observations and rewards that nothing reads.
`advance(sim, action)` replaces that step. It moves the simulator alike, and returns `terminated`
and an `info` with only what `safe` reads. It must do the work of any wrapper inside the shield too.

It is tested like any twin, also where the constraint is violated. To leave out a crash, report
`terminated` on a step that violates: the real step then only has to violate too. Under
`"forever"`, the first two steps of each chosen plan are also taken with the environment's own
`step`, so a difference shows before the real one. A plan stops at an ending, so report no other
that you are unsure of. There is no observation either, so a backup of your own is given the twin's
unwrapped simulator, as `safe` is.
"""

from ubf_gym.systems.twins.errors import BadTwin
from ubf_gym.systems.twins.making import make_twin
from ubf_gym.systems.twins.margins import Safe
from ubf_gym.systems.twins.restoring import Hooks
from ubf_gym.systems.twins.twin import Advance, Snapshot, Twin

__all__ = ["Advance", "BadTwin", "Hooks", "Safe", "Snapshot", "Twin", "make_twin"]
