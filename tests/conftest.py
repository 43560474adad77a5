"""Settings shared by all tests."""

import pytest
from hypothesis import HealthCheck, settings

pytest.register_assert_rewrite("twins")

settings.register_profile(
    "repeatable",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("repeatable")
