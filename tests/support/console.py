"""A real `ulna console`, and two ways to use it: headless Chromium, and its WebSocket."""

import re
import shutil
import threading
from contextlib import contextmanager, suppress

import msgspec
import pytest
import viser
import zstandard
from support.launcher import Command
from support.runs import until
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect

FLAGS = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
    "--disable-gpu-compositing",  # with no GPU, that is far slower than the CPU's own
    "--enable-unsafe-swiftshader",
]
PATIENCE = 180  # s: software WebGL on a busy machine is slow


@contextmanager
def console(*args, cwd):
    """Yields the process and the address that it printed."""
    with Command(["console", *args, "--port", "0"], cwd) as process:
        try:
            line = process.stdout.readline()
            assert line.startswith("Open http://127.0.0.1:"), process.errors
            yield process, line.split()[1]
        finally:
            process.terminate()
            process.wait(PATIENCE)
        assert not process.errors, process.errors


@contextmanager
def browser(width=800, height=600, **options):
    """A page in the system's Chromium."""
    from playwright.sync_api import expect, sync_playwright

    path = shutil.which("chromium") or shutil.which("chromium-browser")
    if not path:
        pytest.skip("needs Chromium. On Debian: sudo apt-get install chromium")
    expect.set_options(timeout=1000 * PATIENCE)
    with sync_playwright() as playwright:
        chromium = playwright.chromium.launch(executable_path=path, args=FLAGS)
        try:
            page = chromium.new_page(viewport={"width": width, "height": height}, **options)
            page.set_default_timeout(1000 * PATIENCE)
            yield page
        finally:
            chromium.close()


def socket_to(url, **options):
    address, protocol = url.replace("http", "ws", 1), f"viser-v{viser.__version__}"
    return connect(address, subprotocols=[protocol], max_size=None, proxy=None, **options)


class Operator:
    """Sends and reads what the page does, and draws nothing. Controls go by their labels."""

    def __init__(self, url):
        self.url, self.controls, self.nodes, self.download = url, {}, {}, b""
        self._socket, self._lock = socket_to(url), threading.Lock()
        self._reader = threading.Thread(target=self._read)
        self._reader.start()
        self.send(  # viser heeds a page once it has told of its camera
            "ViewerCameraMessage", wxyz=(1, 0, 0, 0), position=(1, 1, 1), look_at=(0, 0, 0),
            up_direction=(0, 0, 1), fov=1.0, near=0.1, far=9.0, image_height=9, image_width=9,
        )  # fmt: skip

    def close(self):
        self._socket.close()
        self._reader.join()

    def _read(self):
        with suppress(ConnectionClosed):
            for data in self._socket:
                packed = data[16 : 16 + int.from_bytes(data[8:16], "little")]
                with self._lock:
                    for message in msgspec.msgpack.decode(zstandard.decompress(packed))["messages"]:
                        self._apply(message["type"], message)

    def _apply(self, kind, message):
        if kind == "FileTransferPart":
            self.download += message["content"]
        elif kind == "GuiRemoveMessage":
            self.controls.pop(message["uuid"], None)
        elif kind == "RemoveSceneNodeMessage":
            self.nodes.pop(message["name"], None)
        elif "uuid" in message or "name" in message:
            things, key = (self.controls, "uuid") if "uuid" in message else (self.nodes, "name")
            more = message.get("props") or message.get("updates") or {}
            things.setdefault(message[key], {}).update(message | more)

    def control(self, label):
        """The visible one."""
        with self._lock:
            found = (c for c in self.controls.values() if c.get("label") == label and c["visible"])
            return next((c for c in found if "value" in c), None)

    @property
    def text(self):
        with self._lock:
            return "".join(c.get("content", "") for c in self.controls.values())

    def sees(self, words):
        try:
            until(lambda: words in self.text, PATIENCE)
        except AssertionError:
            plain = " ".join(re.sub("<[^>]*>", " ", self.text).split())
            raise AssertionError(f"no {words!r} in: {plain}") from None

    def send(self, kind, **fields):
        self._socket.send(msgspec.msgpack.encode({"type": kind, **fields}))

    def set(self, label, value, force=False):
        """`force` does not wait for the control to be enabled."""

        def usable():
            control = self.control(label)
            return control and (force or not control["disabled"]) and control

        control = until(usable, PATIENCE)
        control["value"] = value
        self.send("GuiUpdateMessage", uuid=control["uuid"], updates={"value": value})

    def press(self, label, force=False):
        self.set(label, True, force)

    def upload(self, label, name, content):
        def button():
            with self._lock:
                return next(
                    (c for c in self.controls.values() if c.get("label") == label and c["visible"]),
                    None,
                )

        ids = {"source_component_uuid": until(button, PATIENCE)["uuid"], "transfer_uuid": name}
        sizes = {"part_count": 1, "size_bytes": len(content)}
        self.send("FileTransferStartUpload", filename=name, mime_type="", **ids, **sizes)
        self.send("FileTransferPart", part_index=0, content=content, **ids)

    def drag(self, name, by):
        until(lambda: "position" in self.nodes.get(name, ()))
        node = self.nodes[name]
        node["position"] = [a + b for a, b in zip(node["position"], by, strict=True)]
        wxyz = node.get("wxyz", (1, 0, 0, 0))
        self.send("TransformControlsUpdateMessage", name=name, wxyz=wxyz, position=node["position"])

    def run(self):
        """Preview, execute, and wait for the end."""
        self.press("Preview")
        self.sees("The preview succeeded")
        self.press("Execute")
        self.sees("Done.")
