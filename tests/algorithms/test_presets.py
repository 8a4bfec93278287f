"""The presets count evaluations without JAX, so these tests hold them to the algorithms' own counts."""

import pytest

from jaxdispatch.runs.job import Order, make_job
from jaxdispatch.runs.plan import schedule
from jaxdispatch.runs.subjects import subject_of

CASES = ["deed10", "uc100", "ieee30", "static40"]


def job_of(name, evaluations=None):
    return make_job(Order(subject_of(name), evaluations=evaluations))


@pytest.mark.parametrize("name", CASES)
def test_the_default_budget_is_one_whole_cycle(name):
    job = job_of(name)
    (variant,) = job.variants
    assert schedule(job, variant)[2] == variant.settings["cycle"]


@pytest.mark.parametrize("name", CASES)
def test_asking_for_the_default_budget_is_the_default(name):
    (variant,) = job_of(name).variants
    assert job_of(name, variant.evaluations).variants == (variant,)
