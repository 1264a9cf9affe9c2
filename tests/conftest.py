import os

import hypothesis
import matplotlib

matplotlib.use("agg")
# FASTCAS_EXAMPLES=5000 makes the property tests long, and draws new cases.
_examples = os.environ.get("FASTCAS_EXAMPLES")
hypothesis.settings.register_profile(
    "fastcas",
    max_examples=int(_examples or 60),
    derandomize=not _examples,
    deadline=None,
    database=None,
    suppress_health_check=list(hypothesis.HealthCheck),
)
hypothesis.settings.load_profile("fastcas")
