"""Using the console in Chromium, as a person would."""

import zipfile
from contextlib import contextmanager

from playwright.sync_api import expect

expect.set_options(timeout=120_000)


@contextmanager
def visiting(browser, url, token):
    """Signed in by keyboard. It must raise no error, break no policy, and ask no other host."""
    page, amiss = browser.new_page(base_url=url), []
    page.set_default_timeout(120_000)
    page.on("pageerror", lambda error: amiss.append(error))
    page.on("dialog", lambda dialog: (amiss.append(dialog.message), dialog.dismiss()))
    page.on("console", lambda line: "Security Policy" in line.text and amiss.append(line.text))
    page.on("request", lambda asked: asked.url.startswith(url) or amiss.append(asked.url))
    page.goto("/")
    sign_in(page, token)
    yield page
    page.close()
    assert amiss == []


def sign_in(page, token):
    expect(page.get_by_label("Token")).to_be_focused()
    page.keyboard.insert_text(token)
    page.keyboard.press("Enter")
    expect(page.get_by_role("button", name="Sign out")).to_be_visible()


def press(page, role, name):
    page.locator("main").get_by_role(role, name=name, exact=True).press("Enter")


def drop(page, path):
    """As from the desktop, which a script within the page could not do with a folder."""
    mouse = page.context.new_cdp_session(page)
    data = {"items": [], "files": [str(path)], "dragOperationsMask": 1}
    for step in ("dragEnter", "dragOver", "drop"):
        mouse.send("Input.dispatchDragEvent", {"type": step, "x": 200, "y": 200, "data": data})


def download(page, name):
    with page.expect_download() as started:
        press(page, "link", name)
    return zipfile.ZipFile(started.value.path())
