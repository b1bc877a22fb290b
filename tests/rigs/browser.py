"""The monitor's page in real Chromium."""

import shutil
from contextlib import contextmanager

import numpy as np
import pytest

PATIENCE_MS = 90_000
DESKTOP = {"width": 1440, "height": 900}
PHONE = {"width": 375, "height": 740}


@contextmanager
def chromium(*flags, **settings):
    playwright = pytest.importorskip("playwright.sync_api")
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if not program:
        pytest.skip("chromium is not installed")
    playwright.expect.set_options(timeout=PATIENCE_MS)
    with playwright.sync_playwright() as driver:
        # Without --disable-gpu, a machine that has none spends a core on emulating one.
        arguments = ["--disable-gpu", *flags]
        browser = driver.chromium.launch(executable_path=program, args=arguments, **settings)
        try:
            yield browser
        finally:
            browser.close()


@contextmanager
def monitor_page(browser, url, expected_errors=(), script=None, prepare=None, **settings):
    """An open page. Any error on its console, or any request to elsewhere, fails the test."""
    context = browser.new_context(**{"viewport": DESKTOP, **settings})
    context.set_default_timeout(PATIENCE_MS)
    if script:
        context.add_init_script(script)
    page, errors = context.new_page(), []
    origin = "/".join(url.split("/")[:3])
    page.on("console", lambda line: errors.append(line.text) if line.type == "error" else None)
    page.on("pageerror", lambda error: errors.append(error.stack or error.message))
    page.on("request", lambda asked: None if origin in asked.url else errors.append(asked.url))
    if prepare:
        prepare(page)
    try:
        page.goto(url)
        yield page
    finally:
        context.close()
        unexpected = [text for text in errors if not any(part in text for part in expected_errors)]
        assert not unexpected, unexpected[:5]


def pixels(page, canvas):
    """A canvas as (rows, columns, RGBA). In a heat map, a column is a frame."""
    width, data = page.locator(f"#{canvas}").evaluate(
        """canvas => {
            const { width, height } = canvas;
            const { data } = canvas.getContext("2d").getImageData(0, 0, width, height);
            return [width, new TextDecoder("ascii").decode(data.map(byte => byte >> 1))];
        }"""
    )
    return 2 * np.frombuffer(data.encode("ascii"), np.uint8).reshape(-1, width, 4).astype(int)
