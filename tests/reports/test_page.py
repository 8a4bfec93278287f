import numpy as np
import pytest

from jaxdispatch import Solution, check, load_case, solve
from jaxdispatch.api.reporting import rebuild_report
from tests import plain

NAMES = ["=1+1", "<b>", "[red]", "$_{$", "_x</text>"]


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    case = plain.random_commitment(0, units=5) | {"name": "<script>alert(1)</script>", "emission_unit": "$^$<i>"}
    for unit, name, fuel in zip(case["units"], NAMES, ["</script><b>", "gas"] * 3, strict=False):
        unit |= {"name": name, "labels": {"<i>fuel": fuel}}
    folder = tmp_path_factory.mktemp("result")
    return solve(case, "moead-de", runs=2, evaluations=5000, out=folder), folder


def saved(page, path):
    with page.expect_download() as download:
        page.press("#save", "Enter")
    download.value.save_as(path)
    return path


def test_the_page_is_read_offline_without_scripts_and_names_stay_text(browser, solved):
    (result, folder), requests = solved, []
    assert len(rebuild_report(folder)) == 13
    assert check(result.case, folder / "compromise.csv").feasible
    page = browser.new_context(offline=True, java_script_enabled=False).new_page()
    page.on("request", lambda request: requests.append(request.url))
    page.goto((folder / "report.html").as_uri())
    assert [url for url in requests if not url.startswith("data:")] == [page.url]
    assert page.inner_text("h1") == result.name
    assert page.locator("b, i").count() == 0
    assert page.is_hidden("#explorer")
    cost = f"{result.best_cost().cost:,.7g}"
    for words in (cost, "of optimal", "of the true front", "no schedule lies here", "--runs 2", "by <i>fuel"):
        assert words in page.text_content("body")
    for name in ("fronts", "convergence", "schedule", "schedule_by_label_1", "commitment", "prices"):
        assert page.locator(f"#{name} svg").bounding_box()["height"] > 150
    for name in ("schedule", "commitment"):
        assert set(NAMES) <= set(page.locator(f"#{name} text").all_text_contents())


def test_a_reader_chooses_by_pointer_keyboard_and_price_and_saves_what_check_accepts(browser, solved, tmp_path):
    (result, folder), page, errors = solved, browser.new_context(offline=True).new_page(), []
    page.on("pageerror", errors.append)
    page.goto((folder / "report.html").as_uri())
    page.wait_for_selector("#explorer")
    front = result.front

    def shown(count=2):
        texts = page.locator("#facts dd").all_text_contents()[:count]
        return pytest.approx([float(text.replace(",", "")) for text in texts], rel=1e-6 if count == 2 else 1e-3)

    assert list(result.compromise().objectives.values()) == shown()
    page.press("#place", "Home")
    page.press("#place", "ArrowRight")
    assert [*front[1], min((cost - front[1, 0]) / (front[1, 1] - emission) for cost, emission in front[2:])] == shown(3)
    assert check(result.case, saved(page, tmp_path / "s.csv"))[:3] == (*map(pytest.approx, front[1]), True)
    page.locator("#points circle").nth(len(front) - 1).hover(force=True)
    assert list(front[-1]) == shown()
    page.hover("h1")
    assert list(front[1]) == shown()
    page.locator("#points circle").first.click(force=True)
    page.hover("h1")
    assert list(front[0]) == shown()
    page.focus("#place")
    for key in ("Tab", "Home", *["PageUp"] * 10):
        page.keyboard.press(key)
        price = float(page.input_value("#price-number") or 0)
        assert list(result.pick(carbon_price=price).objectives.values()) == shown()
    assert list(front[-1]) == shown()
    page.press("summary", "Enter")
    assert page.locator("#outputs th").nth(5).text_content() == NAMES[-1]
    page.select_option("#group", index=1)
    assert page.locator("#outputs th").all_text_contents() == ["period", "</script><b>", "gas"]
    gas = page.locator("#stack path:has(title:text-is('gas'))").get_attribute("fill")
    assert f"fill: {gas}" in page.inner_html("#schedule_by_label_1")
    assert page.is_hidden("#schedule") and page.locator("#fronts #points").count() == 1
    first = float(page.locator("#outputs td").nth(1).text_content())
    assert first == pytest.approx(result.best_emission().power_mw[0, ::2].sum(), abs=0.006)
    assert (page.locator("b, i").count(), errors) == (0, [])


@pytest.mark.slow
def test_a_networks_schedule_is_saved_with_its_voltages_and_a_large_front_is_thinned(browser, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxdispatch.reports.explorer._MOST_BYTES", 1500)
    result = solve("ieee30", "nsga2", evaluations=10_000, out=tmp_path / "out")
    assert (result.front @ result.front_bounds[:, :2].T >= result.front_bounds[:, 2]).all()
    page = browser.new_page()
    page.goto((tmp_path / "out" / "report.html").as_uri())
    page.wait_for_selector("#explorer")
    assert f"of the {len(result.front)} solutions" in page.inner_text("#explorer")
    assert check("ieee30", saved(page, tmp_path / "s.csv"))[::2] == (pytest.approx(result.best_cost().cost), True)

    def written():
        return pytest.approx(list(map(float, page.locator("#values text").all_text_contents())), abs=0.0051)

    assert list(result.prices().price[0]) == written()
    page.press("#place", "End")
    assert list(result.best_emission().network["bus_voltage_pu"]) == written()
    assert page.is_visible("#voltage-scale") and page.is_hidden("#price-scale")
    assert page.inner_text("#map-title") == "The network at the best emission"
    page.click("#to-priced")
    assert list(result.prices().price[0]) == written()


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
