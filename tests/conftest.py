import os
from pathlib import Path

import pytest
from command_line import command  # noqa: F401 (a fixture for every folder)
from hypothesis import settings
from hypothesis.internal.conjecture import providers
from raw_scans import remembered_scatter  # noqa: F401

# The last resort must not pass for a proper refusal.
os.environ["SDPRECON_TRACEBACK"] = "1"

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")
# Hypothesis also draws constants from our modules that happen to be imported, so its examples would
# depend on the order of the tests. It has no setting for that.
providers.is_local_module_file = lambda path: False


@pytest.fixture(scope="session")
def shared_data():
    """The folder of files that this project did not write."""
    folder = os.environ.get("SDPRECON_TEST_DATA")
    if not folder:
        pytest.skip("SDPRECON_TEST_DATA does not name the folder of third-party test data")
    return Path(folder).resolve()
