"""Every property test is seeded, and keeps no examples from one run to the next."""

from hypothesis import settings

settings.register_profile("seeded", derandomize=True, database=None, deadline=None)
settings.load_profile("seeded")
