"""From a barrier to a corrected action.

Where each part of the paper is, under `ubf_gym/`:

- **Union lemma, intersection lemma**: `barriers/smoothing.py`: `soft_max`, `soft_min`.
- **Table of smooth maxima**: `barriers/smoothing.py`: `SMOOTHINGS`.
- **The UBF h(x, u)**: `barriers/tree.py`: `smooth`.
- **S₁ ∪ S₂ ∩ S₃ …**: `barriers/constraint.py`: `chain`.
- **h_V**: `barriers/stability.py`: `Stability`.
- **The integral controller u̇ = τ + v**: `systems/actuator.py`: `Actuator.next_input`.
- **p and q**: `filters/continuous.py`: `ContinuousFilter`.
- **The UBF-QP and its solution**: `filters/qp.py`: `solve`, `solve_in_box`.
- **V(z, t) in the existence theorem**: `certifiers/rollout.py`: `RolloutBarrier`.
- **Its union over manoeuvres**: `certifiers/manoeuvres.py`: `ManoeuvreBarrier`.
- **Φʲ, Πⁱ**: `barriers/high_order.py`: `levels`, `nominal_levels`.
- **The CLF-CBF-QP**: `filters/clf_cbf.py`: `conditions`.
- **Newton-Raphson flow, Sontag's formula**: `agents/nominal.py`.
"""
