"""The status page, in headless Chromium."""

import dataclasses
from contextlib import ExitStack

import numpy as np
import orjson
import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support.engines import DAY, Bench, impression, reward, totals
from tests.support.personal import LIKES, taught
from tests.support.programs import program
from tests.support.scraping import fetch, monitored
from tests.support.views import ODD_NAMES, catalogue, segment, view
from thompson_agent.core.events import DeadLetter, Source
from thompson_agent.core.printable import printable
from thompson_agent.core.refusals import Reason

expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def browser():
    path = program("chromium", "chromium-browser", "google-chrome")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


@pytest.fixture
def visit(browser):
    """Opens a page, which must throw nothing, open no dialog and ask no other server."""
    faults = []
    with ExitStack() as stack:

        def visit(address, **device):
            page = stack.enter_context(browser.new_page(**device))
            page.on("pageerror", lambda error: faults.append(error))
            page.on("dialog", lambda dialog: faults.append(dialog))
            # The one error that is not the page's fault is that the agent has gone.
            page.on("console", lambda said: "net::" in said.text or faults.append(said.text))
            page.on("request", lambda asked: address in asked.url or faults.append(asked.url))
            page.goto(f"http://{address}/")
            return page

        yield visit
    assert faults == []


def test_the_page_names_a_check_that_fails_apart_from_the_notes(visit):
    arms = {"a": (300, 90, 210), "b": (101, 1, 100)}
    with monitored(view(arms, feedback_stopped=600, paused_on="a")) as (_, address):
        page = visit(address)
        expect(page.locator("#outlook")).to_contain_text("while the check feedback_stopped fails")
        expect(page.locator("#warnings")).to_contain_text("Check the reward pipeline")
        expect(page.locator("#notices")).to_have_text("Paused: all traffic goes to a.")


def test_the_page_follows_the_agent_from_start_to_stop(visit):
    with monitored() as (monitor, address):
        page = visit(address)
        expect(page.locator("#health")).to_have_text("Not ready: starting")
        expect(page.locator("#empty")).to_contain_text("No experiment has any state")

        monitor.ready(None)
        monitor.publish({"home": view({"a": (0, 0, 0), "b": (1, 1, 0)})})
        expect(page.locator("#verdict")).to_contain_text("b looks best so far")

        arms = {"a": (300, 90, 210), "b": (101, 1, 100)}
        monitor.publish({"home": view(arms, settings={"true_means": {"a": 0.3, "b": 0.01}})})
        expect(page.locator("#verdict")).to_contain_text("a is proven better")
        expect(page.locator("#gain-range")).to_contain_text(
            "over an even split, on all pulls; between"
        )
        expect(page.locator("#gains polygon")).to_have_count(1)
        cells = page.locator("#arms tr").first.locator("td")
        expect(cells).to_have_text(["a", ">99.9%", "30.1%", "25.1–35.4%", "300", "90", "210"])
        heights = page.eval_on_selector_all(
            "#share path", "all => all.map(p => p.getBBox().height)"
        )
        assert heights[0] / sum(heights) == pytest.approx(0.75, abs=0.01)
        a, b = page.eval_on_selector_all(
            "#posteriors polygon", "all => all.map(p => p.getBBox().x)"
        )
        assert a > b
        expect(page.locator("#regrets polyline")).to_have_count(2)
    expect(page.locator("#health")).to_contain_text("No answer")


def test_odd_names_stay_text_and_fit_a_dark_phone(visit):
    names = [*ODD_NAMES, "<img src=x onerror=alert(1)>", "w" * 100]
    parts = [segment([(3, 1, 1)] * len(names), "<i>de</i>")]
    odd = view(dict.fromkeys(names, (40, 3, 9)), "<b>a&b #1+</b>", segments=parts)
    with monitored(view({}, "0 first"), odd) as (_, address):
        page = visit(address, viewport={"width": 360, "height": 740}, color_scheme="dark")
        expect(page.locator("#verdict")).to_have_text("No arm is active.")
        page.get_by_title(odd.name).click()
        expect(page.locator("#name")).to_have_text(odd.name)
        assert set(page.locator("#arms bdi").all_text_contents()) == set(map(printable, names))
        expect(page.locator("#segments td").first).to_have_text("<i>de</i>")
        assert page.locator("main :is(script, img, b, i)").count() == 0
        assert page.evaluate("document.documentElement.scrollWidth") == 360
        expect(page.locator("body")).to_have_css("background-color", "rgb(16, 20, 27)")


def test_a_thousand_arms_and_experiments_are_paged_and_found(visit):
    others = [view({"a": (1, 0, 1)}, f"test-{number}") for number in range(999)]
    with monitored(view(catalogue(1000)), *others) as (_, address):
        page = visit(address)
        expect(page.locator("#range")).to_have_text("1–50 of 1,000")
        expect(page.locator("#arms bdi").first).to_have_text("item-999")
        expect(page.locator("#posteriors polygon")).to_have_count(8)
        page.click("#next")
        expect(page.locator("#range")).to_have_text("51–100 of 1,000")
        page.fill("#arm", "ITEM-123")
        expect(page.locator("#arms bdi")).to_have_text(["item-123"])
        expect(page.locator("#unlisted")).to_have_text("and 950 more")
        page.fill("#find", "test-777")
        expect(page.locator("#experiments b")).to_have_text(["test-777"])
        page.goto(f"http://{address}/#experiment=elsewhere")
        expect(page.locator("#empty")).to_contain_text("No experiment of that name")


def test_a_contextual_experiment_shows_which_arm_is_for_whom(visit):
    with monitored(taught().view()) as (_, address):
        page = visit(address)
        expect(page.locator("#features")).to_contain_text("Features: kind ")
        for kind, arm in LIKES.items():
            row = page.locator("#audiences tr", has_text=f"kind: {kind}")
            expect(row.locator("td").nth(1)).to_have_text(arm)
        expect(page.locator("#regrets")).to_be_hidden()
        expect(page.locator("#gains")).to_be_visible()
        expect(page.locator("#gain-range")).to_contain_text(
            "over an even split, on all pulls; between"
        )


def test_a_segment_opens_and_refusals_show_with_their_reasons(visit):
    bench = Bench(arms=["a", "b"], model="value")
    for name, sizes in (("de", (90, 30)), ("f&r", (20, 60))):
        orders = zip("ab" * 200, sizes * 200, strict=True)
        bench.send(*({"arm": arm, "reward": size, "segment": name} for arm, size in orders))
    bench.send({"arm": "<b>z</b>", "reward": 1})
    with monitored(bench.view()) as (monitor, address):
        monitor.refused([DeadLetter(Source(b"{", "t", 0, 0, 1), Reason.UNREADABLE, "not JSON")])
        page = visit(address)
        expect(page.locator("#verdict")).to_contain_text("Segment f&r prefers b.")
        expect(page.locator("#refusals strong")).to_have_text(["unknown_arm", "unreadable"])
        expect(page.locator("#refusals")).to_contain_text("no arm '<b>z</b>'")
        page.get_by_role("link", name="f&r").click()
        expect(page.locator("h1")).to_have_text("home / f&r")
        expect(page.locator("#verdict")).to_have_text("b is proven better than every other arm.")
        expect(page.locator("#posteriors")).to_contain_text("40")
        page.click("#name")
        expect(page.locator("h1")).to_have_text("home")


def test_extreme_posteriors_can_be_drawn(visit):
    alpha, beta = np.array([[0.001, 0.001, 1e15, 1e12, 1], [0.001, 1e15, 1e15, 0.001, 1e15]])
    whole = dataclasses.replace(segment([(1, 1, 0)] * 5), alpha=alpha, beta=beta)
    extreme = dataclasses.replace(view(dict.fromkeys("abcde", (0, 0, 0))), segments=(whole,))
    with monitored(extreme) as (_, address):
        page = visit(address)
        expect(page.locator("#posteriors polygon")).to_have_count(5)
        assert "nan" not in page.locator("main").inner_html().lower()


@pytest.mark.parametrize("offset", ["-1", "x", "999", pytest.param("9" * 5000, id="huge")])
def test_any_offset_gives_a_page_of_arms(offset):
    with monitored(view(catalogue(3))) as (_, address):
        table = orjson.loads(fetch(address, f"/page.json?offset={offset}").body)["experiment"][
            "table"
        ]
    assert (table["offset"], len(table["rows"])) == (0, 3)


def test_period_effects_and_position_weights_are_drawn_where_there_are_any(visit):
    bench = Bench(position_weights=[1, 0.5])
    with monitored() as (monitor, address):
        monitor.publish({"home": bench.view()})
        page = visit(address)
        expect(page.locator("#verdict")).to_have_text("No feedback yet.")
        expect(page.locator("#trend-card")).to_be_hidden()
        expect(page.locator("#position-card")).to_be_hidden()

        for successes in (100, 300, 300):
            bench.send(totals("a", successes, 5000), totals("b", successes, 5000))
            bench.wait(7 * DAY)
        bench.send(impression("x", position=2), reward("x", 0))
        monitor.publish({"home": bench.view()})
        expect(page.locator("#positions")).to_contain_text("×0.5")
        expect(page.locator("#trend")).to_contain_text("Jan")
        heights = page.locator("#trend polyline").get_attribute("points").split()
        assert len({point.split(",")[1] for point in heights}) == 2
