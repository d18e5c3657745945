from ubf_gym.backups.finding.lab import Lab
from ubf_gym.backups.finding.search import Search
class FoundBackup:
    policy=None
    def __init__(self,c): self.courses=c; self.guarantee="forever" if c[0].basin else "horizon"
def for_twin(box,safe,backup,seed=0,seconds=50,guarantee=None):
    if backup: return backup
    with box.simulator.isolated():
        lab=Lab(box,seed,seconds,lambda s:None); s=Search(lab,None,None,guarantee); c=s.courses()
    print('budget',lab.budget,'spent',lab.spent,'len',lab.length,'place',lab.can_place,'dims',lab.weights.shape,'pool',len(s._pool))
    for o in c: print('  ',o.policy.name,o.horizon,o.basin and (round(o.basin.level,4),[round(v,3) for v in o.basin.slopes],round(o.basin.wobble,5),o.basin.matrix.shape), sum(r.is_safe for r in s.runs[o.policy].values()),len(s.runs[o.policy]))
    return FoundBackup(c)
