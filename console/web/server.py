"""The console's web server: viser on loopback, behind a token and a check of Host and Origin.

viser has no authentication, and a proxy would leave its own port open to every local user and web
page. So the check goes into the handshake of the one socket that viser listens on.
"""

import asyncio
import io
import json
import re
import secrets
from collections.abc import Callable
from contextlib import redirect_stdout
from http import HTTPStatus
from pathlib import Path
from typing import Any
from unittest.mock import patch

import viser
import websockets.asyncio.server
from viser import _messages
from websockets.datastructures import Headers
from websockets.http11 import Request, Response

from ulna.common.errors import UlnaError

# Checking the host name defeats DNS rebinding. Any port is fine: an SSH tunnel may change it.
_LOOPBACK = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:\d+)?")
_FOREIGN = "Another site's page may not use the console."


def _reply(status: HTTPStatus, text: str, kind: str = "text/plain") -> Response:
    data = text.encode()
    headers = {
        "Content-Type": f"{kind}; charset=utf-8",
        "Content-Length": str(len(data)),
        "Connection": "close",
        "Cache-Control": "no-store",
        "Referrer-Policy": "no-referrer",  # the address holds the token
        "Content-Security-Policy": "frame-ancestors 'none'",
        "X-Content-Type-Options": "nosniff",
    }
    return Response(status, status.phrase, Headers(headers), data)


def _page() -> str:
    page = (Path(viser.__file__).parent / "client/build/index.html").read_text("utf-8")
    before, _, after = page.rpartition("</body>")
    return f"{before}{(Path(__file__).parent / 'bar.html').read_text('utf-8')}</body>{after}"


class WebServer:
    """Owns the viser server. The page's top bar shows `banner`, and works the cell.

    Its STOP calls `stop`, and its other controls the function of their name in `overrides`.
    """

    def __init__(self, port: int) -> None:
        self._token, self._page = secrets.token_urlsafe(24), _page()
        self.banner: dict[str, Any] = {"name": "", "state": "starting", "reason": ""}
        self.stop: Callable[[], None] | None = None
        self.overrides: dict[str, Callable[[], object]] = {}
        self.server = self._start(port)
        self.url = f"http://127.0.0.1:{self.server.get_port()}/{self._token}/"

    def _start(self, port: int) -> viser.ViserServer:
        serve, guarded = websockets.asyncio.server.serve, []

        def serve_guarded(*args: Any, **options: Any) -> Any:
            guarded.append(True)
            return serve(*args, **{**options, "process_request": self._admit, "max_size": 1 << 20})

        with (
            patch.object(websockets.asyncio.server, "serve", serve_guarded),
            redirect_stdout(io.StringIO()),
        ):
            server = viser.ViserServer("127.0.0.1", port, verbose=False)
        if not guarded:
            server.stop()
            problem = f"viser {viser.__version__} cannot be put behind the console's token"
            raise UlnaError(f"{problem}. Run: pip install 'viser==1.1.*'")
        # Sharing would open a tunnel to a public relay.
        server._websock_server.unregister_handler(_messages.ShareUrlRequest)
        return server

    async def _admit(self, _: Any, request: Request) -> Response | None:
        """None lets a WebSocket through to viser."""
        hosts, origins = request.headers.get_all("Host"), request.headers.get_all("Origin")
        if len(hosts) != 1 or not _LOOPBACK.fullmatch(hosts[0]):
            return _reply(HTTPStatus.FORBIDDEN, "The console answers only to 127.0.0.1.")
        if origins not in ([], [f"http://{hosts[0]}"]):
            return _reply(HTTPStatus.FORBIDDEN, _FOREIGN)
        token, slash, rest = request.path.partition("?")[0].removeprefix("/").partition("/")
        if not secrets.compare_digest(token.encode(errors="replace"), self._token.encode()):
            return _reply(HTTPStatus.FORBIDDEN, "Open the address that `ulna console` printed.")
        if request.headers.get_all("Upgrade"):
            return None
        if not slash:
            response = _reply(HTTPStatus.FOUND, "")
            response.headers["Location"] = f"/{self._token}/"
            return response
        if not rest:
            return _reply(HTTPStatus.OK, self._page, "text/html")
        # A link or an image on another site sends no Origin.
        if request.headers.get_all("Sec-Fetch-Site") not in ([], ["same-origin"]):
            return _reply(HTTPStatus.FORBIDDEN, _FOREIGN)
        if rest == "stop" or rest in self.overrides:
            try:
                if not (action := self.overrides.get(rest, self.stop)):
                    raise UlnaError("there is no cell to stop")
                await asyncio.to_thread(action)
            except UlnaError as error:
                return _reply(HTTPStatus.BAD_GATEWAY, str(error))
        elif rest != "banner":
            return _reply(HTTPStatus.NOT_FOUND, "Not found.")
        return _reply(HTTPStatus.OK, json.dumps(self.banner), "application/json")

    def __enter__(self) -> "WebServer":
        return self

    def __exit__(self, *_: object) -> None:
        with redirect_stdout(io.StringIO()):
            self.server.stop()
