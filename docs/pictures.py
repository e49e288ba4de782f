"""Makes the manual's pictures, or those named: `python docs/pictures.py [demo console ...]`.

It needs the `test` extra, and Chromium on PATH.
"""

import io
import os
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import arm_angle
import numpy as np
from matplotlib.font_manager import findfont
from PIL import Image, ImageDraw, ImageFont
from playwright.sync_api import Page, expect

import ulna
from ulna.common.text import parse_toml
from ulna.console.replay import Recording
from ulna.console.view.scene import SceneView
from ulna.console.web.server import WebServer

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from support.console import browser, console
from support.runs import ULNA, cli, until

IMAGES = Path(__file__).absolute().parent / "images"
CAMERA = "initialCameraPosition=-1.7,2.3,1.3&initialCameraLookAt=-0.3,0.35,0.3"
DEMO = Path(__file__).absolute().with_name("demo.toml")
DEMO_SIZE, DEMO_CAMERA, DEMO_CENTRE = (720, 450), (2.2, -0.6, 1.05), (0.3, 0.06, 0.34)
FRAME_TIME = 0.06  # s; a GIF counts in hundredths


def save(page: Page, name: str) -> None:
    picture = Image.open(io.BytesIO(page.screenshot(full_page=True))).convert("RGB")
    picture.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=1, dither=Image.Dither.NONE).save(
        IMAGES / name, optimize=True
    )
    print(f"Wrote {IMAGES / name}")


def report_picture(page: Page, folder: Path) -> None:
    runs = [f"weighted-{i}" for i in (1, 2, 3, 4)]
    for run in runs:
        cli("run", run, "--preview", "--capture", f"{run}.mcap", cwd=folder).check_returncode()
    cli("report", *(f"{run}.mcap" for run in runs), cwd=folder).check_returncode()
    page.goto((folder / "comparison.html").as_uri())
    for section in page.locator("section").all():  # the whole page is too long for a picture
        if section.locator("h2").text_content() not in ("Joints", "Redundancy"):
            section.evaluate("section => section.hidden = true")
    save(page, "report.png")


def console_picture(page: Page, folder: Path) -> None:
    command = [*ULNA, "serve", "plan-ahead", "--no-capture"]
    with subprocess.Popen(command) as cell, ExitStack() as stack:
        stack.callback(cell.terminate)
        ulna.connect(timeout=300).close()
        _, url = stack.enter_context(console(cwd=folder))
        page.goto(f"{url}?fixedDpr=1&{CAMERA}")
        page.add_style_tag(content=".mantine-Notification-root { display: none }")  # "no GPU"
        page.get_by_role("button", name="Preview the scenario's steps").click()
        expect(page.get_by_alt_text("The planner's map")).to_be_visible()
        save(page, "console.png")
        page.goto("about:blank")


def demo_picture(page: Page, folder: Path) -> None:
    """A run of demo.toml at its true speed, as the console's replay draws it."""
    cli("run", DEMO, "--preview", "--capture", "demo.mcap", cwd=folder).check_returncode()
    recording = Recording(capture := ulna.load_capture(folder / "demo.mcap"))
    names = [step.get("name") for step in parse_toml(capture.scenario)["step"]]
    font, frames = ImageFont.truetype(findfont("DejaVu Sans"), 20), []
    with WebServer(0) as web:
        server, scenery = web.server, capture.extras["scenery"]
        view = SceneView(server, capture.models, scenery, {}, recording.state(0.0))
        server.initial_camera.position, server.initial_camera.look_at = DEMO_CAMERA, DEMO_CENTRE
        server.initial_camera.fov = 0.5
        server.scene.remove_by_name("/floor")
        page.set_viewport_size({"width": 240, "height": 150})  # the page's own picture is not used
        page.goto(f"{web.url}?fixedDpr=1")
        (client,) = until(server.get_clients, 180).values()
        page.wait_for_timeout(10_000)  # the lighting is decoded in the background
        for t in np.arange(0.0, capture.t[-1], FRAME_TIME):
            view.show(state := recording.state(t), recording.obstacles(t))
            if state.arm["gripper_holding"]:
                view.extend_traces(state)
            drawn = Image.fromarray(client.get_render(*DEMO_SIZE[::-1], transport_format="png"))
            frame = Image.alpha_composite(Image.new("RGBA", DEMO_SIZE, "#b4c2d4"), drawn)
            *_, caption = filter(None, names[: max(int(state.arm["step"]), 1)])
            ImageDraw.Draw(frame).text((16, 12), caption, "#1b212c", font)
            frames.append(frame.convert("RGB"))
        page.goto("about:blank")
    # With one palette and no dithering, what stands still is stored once.
    sample = Image.fromarray(np.vstack(frames[:: len(frames) // 8 + 1]))
    palette = sample.quantize(128, Image.Quantize.MAXCOVERAGE, kmeans=2)
    first, *rest = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
    first.save(IMAGES / "demo.gif", append_images=rest, duration=1000 * FRAME_TIME, loop=0)
    print(f"Wrote {IMAGES / 'demo.gif'}")


PICTURES = {
    "arm_angle": lambda *_: arm_angle.draw(IMAGES / "arm_angle.png"),
    "report": report_picture,
    "console": console_picture,
    "demo": demo_picture,
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(PICTURES):
        sys.exit(f"There is no picture {unknown.pop()}. Choose from: {', '.join(PICTURES)}.")
    for name in sys.argv[1:] or PICTURES:
        with tempfile.TemporaryDirectory() as scratch, browser(1360, 860) as page:
            os.environ["ULNA_RUNTIME"] = scratch
            PICTURES[name](page, Path(scratch))
