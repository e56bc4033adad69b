import os
import signal

import pytest

from tests.public_data import RECORDINGS

os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")
os.environ.setdefault("MPLBACKEND", "Agg")
# The suite runs one worker per core; threaded BLAS would only make them fight.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# A suite started in the background ignores Ctrl+C, as would the processes that it starts.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_configure(config):
    # By default xdist leaves the files with the fewest tests to the end, and those are the slowest.
    config.option.loadscopereorder = False


@pytest.fixture(scope="session")
def recordings():
    """The folder of public recordings, which are not ours to distribute."""
    if not RECORDINGS.is_dir():
        pytest.skip(f"the public recordings are not in {RECORDINGS}")
    return RECORDINGS
