"""Compare a model's predictions with the real steps, and say how to mend it."""

import jax
import numpy as np

from ubf_gym.certifiers.model import ROUNDING, ModelCertifier
from ubf_gym.runtime.program import call
from ubf_gym.systems.point import Point
from ubf_gym.wrappers import alarms
from ubf_gym.wrappers.checker.hunt import Hunt
from ubf_gym.wrappers.checker.verdict import Verdict

RESERVE = 1.25
"""A suggested bound exceeds the largest error that was seen by this factor."""


def model_verdict(certifier: ModelCertifier, hunt: Hunt, suspects: str) -> Verdict:
    predicted, error, allowed = map(np.array, zip(*hunt.moves, strict=True))
    size = np.abs(error)
    if not (wrong := np.flatnonzero(~(size <= allowed).all(axis=0))).size:
        return Verdict("ok", f"Its error, at most {size.max():.2g} a step, is as declared.")
    turns = alarms.whole_turns(error, allowed)
    hints = [alarms.wrapping(np.flatnonzero(turns.any(axis=0)))]
    if not (np.abs(error - turns) <= allowed).all():
        mistake = _mistake(predicted, error - turns, allowed)
        hints.append(mistake or _disturbance(certifier, hunt, np.abs(error - turns).max(axis=0)))
    hints.append(alarms.inner_wrappers(suspects))
    misses = ", ".join(f"x[{i}] by {size[:, i].max():.2g}" for i in wrong)
    return Verdict("fault", f"In one step it misses {misses}. {' '.join(h for h in hints if h)}")


def _mistake(predicted: np.ndarray, error: np.ndarray, allowed: np.ndarray) -> str:
    """A wrong sign or dt, from how far each component moves for each unit that it was to move."""
    wrong = np.flatnonzero(~(np.abs(error) <= allowed).all(axis=0))
    ratios = 1 + (error * predicted).sum(axis=0) / np.maximum((predicted**2).sum(axis=0), 1e-300)
    typical = np.median(ratios[wrong])
    if (opposed := np.flatnonzero(ratios < -0.2)).size:
        return f"Components {opposed.tolist()} move against the prediction: check the signs."
    if abs(typical - 1) > 0.1 and np.ptp(ratios[wrong]) < 0.2 * typical and len(wrong) > 1:
        return f"They move {typical:.2f} times as far as predicted: check dt."
    return ""


def _disturbance(certifier: ModelCertifier, hunt: Hunt, errors: np.ndarray) -> str:
    """Bounds on few components: a push on a velocity explains some error in its position too."""
    system, bounds = certifier.design.problem.system, np.zeros(len(errors))

    def effect(z: Point) -> jax.Array:
        return jax.jacfwd(lambda push: system.next_state(z, push))(0 * z.x)

    reach = np.abs(call(effect, hunt.visited[0], certifier.backend))
    for i in np.argsort(-errors):
        if errors[i] > reach[i] @ bounds + ROUNDING:
            bounds[i] = (RESERVE * errors[i] - reach[i] @ bounds) / reach[i, i]
    if not np.isfinite(bounds).all():
        return alarms.MODEL_REMEDY
    shown = ", ".join(f"{bound:.3g}" for bound in bounds)
    return f"Correct the model, or pass disturbance=[{shown}] to SafetyFilter and check again."
