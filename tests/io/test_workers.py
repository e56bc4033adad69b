import os

import pytest

from acq4_aec._batch.process_pool import run_jobs
from acq4_aec._errors import FileError


def work(job):
    if job == "crash":
        os._exit(3)
    if job == "refuse":
        raise FileError("No.")
    return 1 / job


@pytest.mark.slow
def test_a_crash_or_an_error_costs_only_its_own_job():
    jobs = [2, "crash", "refuse", 0, "crash", 4]
    answers = {position: answer for position, *answer in run_jobs(work, jobs, 2)}
    assert [answers[n][0] for n in range(6)] == [0.5, None, None, None, None, 0.25]
    assert "crashed (exit code 3)" in answers[1][1]
    assert answers[2][1] == "No."
    assert "ZeroDivisionError" in answers[3][1]
