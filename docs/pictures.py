"""Makes the pictures of the console and of a report: `python docs/pictures.py`.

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
from PIL import Image
from playwright.sync_api import Page, expect

import ulna

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from support.console import browser, console
from support.runs import ULNA, cli

IMAGES = Path(__file__).absolute().parent / "images"
CAMERA = "initialCameraPosition=-1.7,2.3,1.3&initialCameraLookAt=-0.3,0.35,0.3"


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


if __name__ == "__main__":
    arm_angle.draw(IMAGES / "arm_angle.png")
    with tempfile.TemporaryDirectory() as scratch, browser(1360, 860) as page:
        os.environ["ULNA_RUNTIME"] = scratch
        report_picture(page, Path(scratch))
        console_picture(page, Path(scratch))
