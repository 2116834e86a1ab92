"""Pages in a real, headless Chromium that can reach nothing but files and loopback."""

import contextlib
import shutil
from pathlib import Path
from urllib.parse import urlsplit

import pytest

_NAMES = ("chromium", "chromium-browser", "google-chrome")
_FLAGS = (
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-gpu",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost",
)
_PATIENCE_MS = 120_000


@contextlib.contextmanager
def chromium():
    """A browser, which several calls of `opened` can share."""
    if not (executable := next(filter(None, map(shutil.which, _NAMES)), None)):
        pytest.skip("there is no chromium on PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=executable, args=_FLAGS)


@contextlib.contextmanager
def opened(where, browser=None, *, width=1280, height=900, **options):
    """A playwright page on a file or an address.

    The test fails if `page.problems` is not empty at the end: console errors, and requests that would leave this PC.
    """
    with contextlib.ExitStack() as stack:
        browser = browser or stack.enter_context(chromium())
        context = stack.enter_context(browser.new_context(viewport={"width": width, "height": height}, **options))
        page = context.new_page()
        page.set_default_timeout(_PATIENCE_MS)
        problems = page.problems = []
        page.on("console", lambda message: message.type == "error" and problems.append(message.text))
        page.on("pageerror", lambda error: problems.append(str(error)))
        page.on("request", lambda request: _is_local(request.url) or problems.append(f"asked for {request.url}"))
        page.goto(where.absolute().as_uri() if isinstance(where, Path) else where)
        yield page
        assert not problems, problems


def drawn(page, title):
    """Wait until the figure with this title shows a curve or points, and return its plot's locator."""
    figure = page.locator("figure:visible").filter(has=page.get_by_role("heading", name=title, exact=True)).first
    figure.scroll_into_view_if_needed()
    figure.locator(".scatterlayer path.js-line, .scatterlayer path.point").first.wait_for(state="attached")
    return figure.locator(".plot")


def zoom_in(page, plot):
    """Drag across the middle third of a plot, and return its new x range."""
    plot.evaluate("plot => plot.scrollIntoView({ block: 'center' })")
    box = plot.bounding_box()
    page.mouse.move(box["x"] + box["width"] / 3, box["y"] + 100)
    page.mouse.down()
    page.mouse.move(box["x"] + box["width"] * 2 / 3, box["y"] + 100, steps=3)
    page.mouse.up()
    return plot.evaluate("plot => plot.layout.xaxis.range")


def _is_local(url):
    parts = urlsplit(url)
    return parts.scheme in ("file", "data", "blob") or parts.hostname in ("127.0.0.1", "localhost")
