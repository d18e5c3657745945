import os
from pathlib import Path

from hypothesis import settings

# Compiled kernels are shared between tests and their subprocesses, but not with the user's cache.
os.environ["UBF_GYM_CACHE"] = str(Path(__file__).parents[1] / ".pytest_cache" / "ubf-gym")
os.environ["MPLBACKEND"] = "Agg"
# Each core has its own worker, beside which the threads of torch and NumPy would only spin.
os.environ.setdefault("OMP_NUM_THREADS", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
