import re
import shutil

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

from cluster import LASSO, PROXSERVE, slow_problem, until
from proxserve import Client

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


def test_the_demo_is_tuned_by_keyboard_behind_a_key(cluster, page):
    front = cluster.serve(
        "--voxels", 8000, "--no-browser", "--api-keys", KEY, "--api-key", KEY, command=(*PROXSERVE, "demo")
    )
    page.goto(until(lambda: re.search(r"The plan is at (\S+)", front.log.read_text()))[1])
    for key, outcome in (
        ("wrong", "#key-error:has-text('not accepted')"),
        (KEY, "#chart-title:has-text('Dose-volume')"),
    ):
        expect(page.locator("#key")).to_be_focused()
        page.keyboard.type(f"{key}\n")
        expect(page.locator(outcome)).to_be_visible()
    expect(page.locator("footer")).to_contain_text("not a medical device")
    expect(page.locator("#matrices")).to_contain_text("cached")

    client, slider = Client(front.url, KEY), page.get_by_role("slider", name="organ weight")
    before = client.wait(page.inner_text("#job-id"))
    slider.focus()
    for _ in range(20):
        page.keyboard.press("ArrowRight")
    expect(slider).to_have_attribute("aria-valuetext", "20")

    def settled():
        job = client.job(page.inner_text("#job-id"))
        return job.result and client.wait(job).summary()["organ"].parameters["c"] == 20 and client.wait(job)

    after = until(settled)
    organ = after.summary()["organ"]
    assert after.factorization == "cached" and organ.mean < before.summary()["organ"].mean
    assert len(list(client.jobs())) < 21
    expect(page.locator("#histogram .curve.before")).to_have_count(3)
    shown = page.locator("#statistics tr:has-text('organ') td span")
    until(
        lambda: np.allclose(
            [float(text) for text in shown.all_inner_texts()], [organ.mean, organ.d95, organ.maximum], rtol=1e-3
        )
    )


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
