import os
from pathlib import Path

from hypothesis import settings

# Compiled kernels are shared between tests and their subprocesses, but not with the user's cache.
os.environ["UBF_GYM_CACHE"] = str(Path(__file__).parents[1] / ".pytest_cache" / "ubf-gym")
os.environ["MPLBACKEND"] = "Agg"

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
