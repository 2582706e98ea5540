import itertools
import re
import shutil

import numpy as np
import pytest
import scipy.io
from playwright.sync_api import expect, sync_playwright

from cluster import LASSO, PROXSERVE, slow_problem, until
from proxserve import Client
from proxserve.client.phantom import phantom, phantom_case
from small_cases import workspace

KEY = "a-key-for-the-page-test"
expect.set_options(timeout=30_000)


@pytest.fixture
def page():
    if not (chromium := shutil.which("chromium")):
        pytest.skip("Debian's chromium is not installed")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)
        tab, faults = browser.new_page(viewport={"width": 1360, "height": 900}), []
        tab.on("pageerror", faults.append)
        tab.route(
            re.compile(r"^https?://(?!127\.0\.0\.1)"), lambda route: (faults.append(route.request.url), route.abort())
        )
        yield tab
        browser.close()
    assert not faults


def on_show(page, client, holds):
    """The plan on the page, once its text holds this."""

    def look():
        job = page.url.partition("#job=")[2]
        page.wait_for_timeout(20)
        return job and holds(client.plan_of(job).plan) and client.plan_of(job)

    return until(look)


def test_the_demo_is_planned_by_keyboard_behind_a_key(cluster, page):
    front = cluster.serve(
        "--voxels", 4000, "--no-browser", "--api-keys", KEY, "--api-key", KEY, command=(*PROXSERVE, "demo")
    )
    page.goto(until(lambda: re.search(r"The plan is at (\S+)", front.log.read_text()))[1])
    for key, outcome in (("wrong", "#key-error:has-text('not accepted')"), (KEY, "#slice image")):
        expect(page.locator("#key")).to_be_focused()
        page.keyboard.type(f"{key}\n")
        expect(page.locator(outcome)).to_be_visible()
    expect(page.locator("header")).to_contain_text("not a medical device")
    expect(page.locator("#cases")).to_contain_text("First plan")
    expect(page.locator("#slice .outline")).to_have_count(3)
    client = Client(front.url, KEY)
    first = on_show(page, client, bool)
    page.locator("#pin").press("Enter")

    page.get_by_role("slider", name="organ squared overdose").focus()
    for _ in range(20):
        page.keyboard.press("ArrowRight")
    heavier = on_show(page, client, lambda plan: "20 Gy, weight 1000" in plan)
    assert heavier.measure("organ", "max") < first.measure("organ", "max")
    expect(page.locator("#dvh .curve.before")).to_have_count(3)
    page.locator("#measures").fill("D2cc, V20Gy")
    page.keyboard.press("Enter")
    expect(page.locator("#doses tr:has-text('organ') td span")).to_have_text(
        [f"{heavier.measure('organ', measure):.2f}" for measure in ("mean", "min", "max", "D2cc", "V20Gy")]
    )

    page.locator("#new-words").fill("D95% >= 59 Gy")
    page.keyboard.press("Enter")
    expect(page.locator("#goals tr:has-text('>= 59 Gy') .badge")).to_contain_text("met")
    page.locator("#undo").press("Enter")
    assert on_show(page, client, lambda plan: "59" not in plan).id == heavier.id

    page.get_by_role("button", name="Trace").press("Enter")
    expect(page.locator("#curve circle")).to_have_count(7)
    page.locator("#curve circle").first.press("Enter")
    lightest = on_show(page, client, lambda plan: "20 Gy, weight 30\n" in plan)
    page.locator("#job-name").fill("<b>Light</b>")
    page.keyboard.press("Enter")
    expect(page.locator("#cases")).to_contain_text("<b>Light</b>")
    with page.expect_download() as download:
        page.get_by_role("button", name="Plan file").press("Enter")
    assert download.value.path().read_text() == lightest.plan

    page.set_viewport_size({"width": 360, "height": 740})
    assert page.evaluate("document.documentElement.scrollWidth") == 360


def test_a_case_is_opened_and_its_limits_conflict(service, page, tmp_path):
    scipy.io.savemat(tmp_path / "Patient 7.mat", workspace()[0])
    page.goto(service.url)
    page.get_by_text("Open a case", exact=True).click()
    page.locator("#case-files").set_input_files(tmp_path / "Patient 7.mat")
    page.get_by_role("button", name="Open", exact=True).click()
    expect(page.locator("#case-name")).to_have_text("Patient 7")
    page.locator("#solve").click()
    expect(page.locator("#dvh .curve.now")).to_have_count(3)
    for structure, words in (("PTV", "min >= 48"), ("Cord", "maks <= 30")):
        page.locator("#new-structure").select_option(structure)
        page.locator("#new-words").fill(words)
        page.keyboard.press("Enter")
    expect(page.locator("#plan-error")).to_contain_text("'maks' is not a measure")
    page.locator("[aria-invalid=true]").fill("max <= 30")
    page.keyboard.press("Enter")
    expect(page.locator("#conflict")).to_contain_text(re.compile("PTV and Cord|Cord and PTV"))
    page.get_by_role("spinbutton", name="Cord max").fill("5")
    page.keyboard.press("Enter")
    expect(page.locator("#goals tr:has-text('Cord') .badge")).to_contain_text("missed by")
    expect(page.locator("#conflict")).to_be_hidden()


@pytest.mark.parametrize("kind", ["case", "terms"])
def test_a_drag_that_never_rests_redraws_and_cancels_nothing(client, service, page, kind):
    first = client.plan(phantom_case(4000)) if kind == "case" else client.solve(phantom(4000).plan())
    page.goto(f"{service.url}/#job={first.id}")
    slider = page.get_by_role("slider", name=re.compile("organ (squared|weight)"))
    curve = page.locator(".curve.now:visible").nth(1)
    drawn = {curve.get_attribute("points")}
    box = slider.bounding_box()
    places = itertools.cycle(np.linspace(0.55, 0.8, 23))
    slider.hover()
    page.mouse.down()

    def moved_on():
        page.mouse.move(box["x"] + next(places) * box["width"], box["y"] + box["height"] / 2)
        drawn.add(curve.get_attribute("points"))
        return len(drawn) > 4

    until(moved_on)
    page.mouse.up()
    assert all(job.status != "cancelled" for job in itertools.takewhile(lambda job: job.id != first.id, client.jobs()))
    if kind == "case":
        page.locator("#undo").click()
        expect(page.locator("#job-id")).to_have_text(first.id)


def test_names_stay_text_and_convergence_is_live(service, page):
    name = "<img src=x onerror=alert(1)>"
    job = service.submit(LASSO | {"f": {"name": name, "h": "square", "b": [3, -2], "c": [1, 2]}}, wait=30)
    page.goto(f"{service.url}/#job={job['id']}")
    expect(page.locator("#statistics .term")).to_have_text(name)
    assert page.locator("img").count() == 0
    page.get_by_role("slider", name=f"{name} weight").fill("1")
    expect(page.locator("#histogram .curve.before")).to_have_count(1)
    assert service.x({"id": page.inner_text("#job-id")}) == pytest.approx([2.9, -1.95], abs=1e-3)

    slow = service.submit(slow_problem())
    page.locator(f"button[data-job='{slow['id']}']").press("Enter")
    expect(page.locator("#job-status")).to_have_text("running")
    expect(page.locator("#residuals .curve").first).to_be_attached()
    page.locator("#cancel").press("Enter")
    expect(page.locator("#job-status")).to_have_text("cancelled")


def test_the_api_docs_work_offline(service, page):
    page.goto(f"{service.url}/docs")
    expect(page.get_by_text("/problems").first).to_be_visible()
