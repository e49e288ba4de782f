"""The console in headless Chromium, on a real cell."""

import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pytest
import viser
from playwright.sync_api import expect
from support.console import browser, console
from support.runs import K1207, assert_within_limits, started, until

import ulna

MODEL = ulna.load_model("k1207")
FROM_ELSEWHERE = """async ([url, protocol]) => {
    await fetch(url + "stop", { mode: "no-cors" }).catch(() => {});
    const socket = new WebSocket(url.replace("http", "ws"), protocol);
    return new Promise((say) => {
        socket.onopen = () => say("open");
        socket.onerror = () => say("refused");
    });
}"""
# With no GPU, shading the 3D view would take both cores for a minute. docs/pictures.py shades it.
UNSHADED = """
for (const draw of ["Arrays", "Elements", "ArraysInstanced", "ElementsInstanced"])
    WebGL2RenderingContext.prototype["draw" + draw] = () => {};
window.requestAnimationFrame = (frame) => setTimeout(() => frame(performance.now()), 200);
window.cancelAnimationFrame = clearTimeout;
"""


class Blank(BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200)
        self.send_header("Content-Type", "text/html")
        self.end_headers()
        self.wfile.write(b"<p>Another site")

    def log_message(self, *_):
        pass


def visit_another_site(page, url):
    """What comes of its trying to use the console, though it knows the token."""
    with HTTPServer(("127.0.0.1", 0), Blank) as site:
        threading.Thread(target=site.serve_forever, daemon=True).start()
        try:
            page.goto(f"http://127.0.0.1:{site.server_port}/")
            return page.evaluate(FROM_ELSEWHERE, [url, f"viser-v{viser.__version__}"])
        finally:
            site.shutdown()


def test_preview_execute_and_stop(tmp_path):
    (tmp_path / "s.toml").write_text("[capture]\nrate = 400" + K1207)
    with (
        started("serve", "s.toml", "--capture", "c.mcap", cwd=tmp_path) as (_, cell),
        console(cwd=tmp_path) as (_, url),
        browser() as page,
    ):
        assert visit_another_site(page, url) == "refused"
        assert cell.state().state == "idle"

        def hand():
            return MODEL.fk(cell.state().arm.cmd)[:3, 3]

        def button(name):
            return page.get_by_role("button", name=name, exact=True)

        def preview(x, seconds):
            page.get_by_role("textbox", name="Duration, s").fill(str(seconds))
            page.get_by_role("textbox", name="Position, mm").fill(str(x))
            expect(button("Execute")).to_be_disabled()
            button("Preview").click()
            expect(message).to_contain_text(f"The preview succeeded, in {seconds}.")

        page.add_init_script(UNSHADED)
        page.goto(f"{url}?fixedDpr=0.1")
        message, badge = page.locator("#ulna-message"), page.locator("#ulna-state")
        stop, start = page.locator("#ulna-stop"), cell.state().arm.cmd
        expect(badge).to_have_text("idle")

        preview(150, 1)
        assert np.array_equal(cell.state().arm.cmd, start) and cell.state().state == "idle"

        button("Execute").click()
        expect(message).to_have_text("Done.")
        assert hand() == pytest.approx([0.15, 0.9, -0.0006], abs=1e-4)
        assert cell.state().arm.position == pytest.approx(hand(), abs=1e-3)
        expect(page.get_by_role("row", name="position")).to_contain_text("150.0, 900.0")

        preview(-300, 60)  # so slow that even a slow browser stops it on its way
        button("Execute").click()
        until(lambda: hand()[0] < 0.1499, 120)
        assert cell.state().state == "running"
        expect(button("Resume")).to_be_disabled()
        button("Pause").dblclick()
        page.get_by_label("Speed", exact=True).fill("40")
        until(lambda: cell.state().others["cell"]["override"] == 0 and cell.state().speed == 0.4)
        expect(badge).to_have_text("paused")
        button("Resume").click()
        until(lambda: cell.state().others["cell"]["override"] == 0.4)
        expect(stop).to_be_in_viewport(ratio=1)
        stop.click()
        until(lambda: cell.status()["at_rest"])
        stopped = cell.state()
        assert (stopped.state, stopped.reason) == ("stopped", "stopped from the console")
        assert -0.299 < hand()[0] < 0.1499 and not stopped.arm["cmd_qd"].any()
        expect(badge).to_have_text("stopped")
        expect(button("Execute")).to_be_disabled()

        button("Reset").click()
        expect(badge).to_have_text("idle")
        assert cell.state().arm.cmd == pytest.approx(stopped.arm.cmd, abs=1e-3)
        page.keyboard.press("Escape")
        until(lambda: cell.state().state == "stopped")
    commands = ulna.load_capture(tmp_path / "c.mcap").channels["arm.aState"]["arm.cmd"]
    assert_within_limits(commands, MODEL)
