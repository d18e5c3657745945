"""Ahead of time, for a plant that only resembles its simulators: backups, scenarios and room.

The calibration takes 4 million simulator steps, or 50 times `steps=`, within 6 times `seconds=`.
Its agents are random, rhythmic, or hold full-scale inputs for about 4, 20 or 100 steps, in episodes
of up to 200.

1. The search runs on a mixture of draws. Its best laws lose their gains on whatever differs between
   synced scenarios, and are tuned at the edge. One that returns to the middle is favoured. A backup
   that you supply stays as it is. An edge that the agents do not reach is moved in until they do.
2. The horizon is the shortest that sees what a longer one does, from 32 moments at the edge. One
   above 4 steps is then made half as long again, up to 45, for the dead ends that so few moments
   miss.
3. Up to 256 draws are rolled out from those moments. Four to six are kept, whose lowest margins lie
   below nearly all others'. If over 1% of the draws fail from every start, the range is too wide.
4. Up to 160 episodes run on further draws, half of them on the worst tenth of those that were not
   kept. Each notes how much of the room it used, and how far any step fell short of the worst
   scenario. Exponential tails are fitted to the worst fifth of both. The room leaves the first a
   chance of 10⁻⁶ and is 1.5 times its worst, and leaves the second 10⁻³ and covers its worst. It is
   at most 60% of what the backup keeps from a usual start. That is an estimate, and no bound. Up to
   two plants that violate become scenarios, and lengthen the horizon. Any other violation in the
   later half gives a warning, and a tenth of them an error.
5. The same episodes set the watch's thresholds, at a chance of 3·10⁻⁵ each. The watch averages each
   scenario's error in each component over 1, 6 and 36 steps, as it is and along a move on which all
   agree, and fires when all scenarios err to one side. It also averages how far observations lie
   outside the scenarios' range. The thresholds are doubled while the whole room is left, since
   other agents stir up other errors. They fall with the share that is left of it, to a tenth. They
   go there at once if even the best scenario's plan is lost.

A saved backup holds the calibration. It is measured again if the first 16 draws, the code of
`model`, `sync` or `safe`, the policies or the settings differ.
"""

from ubf_gym.synthesis.calibration.preparing import Uncertainty, prepared

__all__ = ["Uncertainty", "prepared"]
