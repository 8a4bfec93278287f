import os
import shutil

import numpy as np
import pytest
from playwright.sync_api import sync_playwright

from jaxdispatch import Solution, check, load_case, solve
from jaxdispatch.api.reporting import rebuild_report
from tests import plain

NAMES = ["=1+1", "<b>", "[red]", "$_{$", "_x</text>"]
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")


@pytest.mark.skipif(not (CHROMIUM or os.environ.get("CI")), reason="no Chromium on the PATH")
def test_the_page_works_offline_and_names_stay_text(tmp_path):
    case = plain.random_commitment(0, units=5) | {"name": "<script>alert(1)</script>", "emission_unit": "$^$<i>"}
    for unit, name in zip(case["units"], NAMES, strict=True):
        unit["name"] = name
    result = solve(case, "moead-de", runs=2, evaluations=5000, out=tmp_path)
    assert len(rebuild_report(tmp_path)) == 9
    assert check(case, tmp_path / "compromise.csv").feasible
    with sync_playwright() as playwright:
        page, requests = playwright.chromium.launch(executable_path=CHROMIUM).new_context(offline=True).new_page(), []
        page.on("request", lambda request: requests.append(request.url))
        page.goto((tmp_path / "report.html").as_uri())
        assert [url for url in requests if not url.startswith("data:")] == [page.url]
        assert page.inner_text("h1") == case["name"]
        assert page.locator("script, b, i").count() == 0
        for words in (
            f"{result.best_cost().cost:,.7g}",
            "of optimal",
            "--algorithm moead-de --runs 2",
            "crossover_rate",
        ):
            assert words in page.inner_text("body")
        for name in ("fronts", "convergence", "schedule", "commitment"):
            assert page.locator(f"#{name} svg").bounding_box()["height"] > 150
        for name in ("schedule", "commitment"):
            assert set(NAMES) <= set(page.locator(f"#{name} text").all_text_contents())


def test_what_outputs_cannot_say_is_saved_beside_them(tmp_path):
    case = plain.random_commitment(0, units=2, hours=2) | {"demand_mw": [40, 40]}
    case["units"][1] |= {"p_min": 0, "min_up": 9}
    power = np.array([[40.0, 0], [40, 0]])
    Solution(load_case(case), 0, 0, 0, power, on=np.ones((2, 2), bool)).save(tmp_path / "s.csv")
    assert check(case, tmp_path / "s.csv").feasible
    assert not check(case, power).feasible

    flow = {"voltage_pu": np.array([1.0785, 1.0644, 1.0436, 1.0398, 1.0876, 1.0622])}
    power = np.array([[139.048, 53.763, 52.616, 11.558, 17.593, 15.319]])
    Solution(load_case("ieee30"), 0, 0, 0, power, network=flow).save(tmp_path / "s.csv")
    assert check("ieee30", tmp_path / "s.csv", tolerance=0.01).feasible
    assert not (tmp_path / "s.on.csv").exists()
