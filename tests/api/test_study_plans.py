from jaxdispatch.api.studying import plan_study
from jaxdispatch.runs.request import Request


def test_algorithms_from_an_iterator_reach_every_case():
    plan = plan_study(["deed5", "eed6"], iter(["nsga2", "gde3"]), {}, None, Request)
    assert [list(jobs) for jobs in plan.jobs.values()] == [["nsga2", "gde3"]] * 2
