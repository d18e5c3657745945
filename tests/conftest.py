import os
from pathlib import Path

import pytest
from hypothesis import settings

# Compiled kernels are shared between tests and their subprocesses, but not with the user's cache.
os.environ["UBF_GYM_CACHE"] = str(Path(__file__).parents[1] / ".pytest_cache" / "ubf-gym")
os.environ["MPLBACKEND"] = "Agg"

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def searches_ignore_the_clock():
    """What a search for a backup finds must not depend on the machine's speed or load."""
    from ubf_gym.backups.finding import lab

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lab, "pace", lambda box: lab.MOST_STEPS_PER_SECOND)
        patch.setattr(lab, "monotonic", lambda: 0.0)
        yield
