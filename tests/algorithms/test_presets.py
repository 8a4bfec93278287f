"""The presets count evaluations without JAX, so these tests hold them to the algorithms' own counts."""

import pytest

from jaxdispatch.runs.batch import build
from jaxdispatch.runs.request import Request, make_job
from jaxdispatch.runs.specification import spec_of

CASES = ["deed10", "uc100", "ieee30", "static40"]


def job_of(name, evaluations=None):
    return make_job(Request(spec_of(name), evaluations=evaluations))


@pytest.mark.parametrize("name", CASES)
def test_the_default_budget_is_one_whole_cycle(name):
    job = job_of(name)
    (variant,) = job.variants
    assert next(iter(build(job))).steps == variant.settings["cycle"]


@pytest.mark.parametrize("name", CASES)
def test_asking_for_the_default_budget_is_the_default(name):
    (variant,) = job_of(name).variants
    assert job_of(name, variant.evaluations).variants == (variant,)
