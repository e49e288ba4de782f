"""Opens the door of `door-shared` from a remote operator's site, in real time.

    python -m benchmarks.remote_door

`ulna serve` listens on loopback, and `ulna teleop` reaches it through a proxy that holds every
piece of both TCP streams for 0.45 to 0.55 s in each direction. The round trip is measured with a
ping. The door's angle and the contact force are read from the cell's capture. Run it on a
quiet machine: each late force sample brakes the arm, and the step's time is fixed.
"""

import asyncio
import random
import socket
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np

import ulna
from ulna.common.keys import create

ULNA = [sys.executable, "-m", "ulna"]
HOST, DELAY = "127.0.0.1", (0.45, 0.55)


async def relay(source, sink):
    loop, pieces = asyncio.get_running_loop(), asyncio.Queue()

    async def deliver():
        while (piece := await pieces.get())[1] and not sink.is_closing():
            await asyncio.sleep(piece[0] - loop.time())
            sink.write(piece[1])
        sink.close()

    delivery = asyncio.create_task(deliver())
    with suppress(OSError):
        while data := await source.read(65536):
            pieces.put_nowait((loop.time() + random.uniform(*DELAY), data))
    pieces.put_nowait((0, b""))
    await delivery


async def proxy(port, target):
    async def join(reader, writer):
        far_reader, far_writer = await asyncio.open_connection(HOST, target)
        await asyncio.gather(relay(reader, far_writer), relay(far_reader, writer))

    await (await asyncio.start_server(join, HOST, port)).serve_forever()


def free_ports(count):
    """The first of so many consecutive ports."""
    while True:
        first = random.randrange(20000, 30000)
        with suppress(OSError), ExitStack() as sockets:
            for port in range(first, first + count):
                sockets.enter_context(socket.socket()).bind((HOST, port))
            return first


def operate(folder, port):
    address, keys = f"tcp://{HOST}:{port}", (folder / "clients/me.key_secret", folder / "cell.key")
    with ulna.connect(address, key=keys[0], server_key=keys[1], timeout=20) as far:
        began = time.monotonic()
        far.request("ping")
        print(f"round trip      {time.monotonic() - began:.2f} s", flush=True)
    link = ["--cell", address, "--key", keys[0], "--server-key", keys[1]]
    subprocess.run([*ULNA, "teleop", "door-shared", *link], timeout=300, check=False)


def main():
    with tempfile.TemporaryDirectory() as temporary:
        folder, port, name = Path(temporary), free_ports(4), f"door{time.monotonic_ns()}"
        (folder / "clients").mkdir()
        create(folder / "cell"), create(folder / "clients/me")
        listen = f"--listen tcp://{HOST}:{port} --key cell.key_secret --clients clients".split()
        serve = [*ULNA, "serve", "door-shared", "--name", name, "--capture", "door.mcap", *listen]
        with subprocess.Popen(serve, cwd=folder, stdout=subprocess.DEVNULL) as cell:
            try:
                ulna.connect(name, timeout=300).close()
                for own in (port, port + 1):  # commands, and telemetry
                    run = proxy(own + 2, own)
                    threading.Thread(target=asyncio.run, args=(run,), daemon=True).start()
                operate(folder, port + 2)
            finally:
                cell.terminate()
        capture = ulna.load_capture(folder / "door.mcap")
        print(f"door's angle    {np.degrees(capture['door.door_angle'][-1]):.1f} deg")
        print(f"greatest force  {np.nanmax(np.abs(capture['arm.wrench'][:, :3])):.1f} N")


if __name__ == "__main__":
    main()
