"""Certify for a plant that only resembles its simulators: keep some room in every scenario.

A scenario is one draw with one fixed sequence of noise, so that one which was chosen for being hard
stays so. After each real step it takes that step too, with fresh noise, and `sync` then sets what
was observed. That carries on a lag. A *clearance* is a margin less its room, and the barrier is the
lowest clearance, in units of the margin's usual size, over the rollouts of one backup in all
scenarios. The scenario that is slowest to get out of danger shows when it is over, and the others
stop soon after. That saves over half of the work, and only the calibration tests it. Rollouts go on
past an episode's end, since the plant's may not end there.

No plan is kept, as none would come true. Noise often puts the state where no input keeps the room.
The shield then follows the backup, unless it finds an input that is no worse in any scenario: to
raise only the worst one's barrier could lower the plant's, step after step. Such a step is
`uncertified` only if even the best scenario breaks the constraint by more than the room, or if the
work runs out. A near lack is surer than a far one:

- Under a horizon of up to 4 steps, inputs act at once and a later one can mend a later lack. So
  that lack is discounted by 0.4 a step.
- Under a longer one, no margin may get worse, in any scenario's first 8 steps or over its whole
  rollout. But scenarios can ask for opposite things. If one that has predicted the plant best is to
  lose 30% of the room, the others give way to it beyond those 8 steps.

On the plant the room also grows, to twice the most that was seen to be used of it.

Scenarios run on one core. Threads could share only MuJoCo's own stepping, which a sampling profiler
puts at 20% to 30% of a step on Reacher and on HalfCheetah.
"""
