"""Who gets in to the console."""

import os
from contextlib import closing
from http.client import HTTPConnection
from pathlib import Path
from urllib.parse import urlsplit

import pytest
from support.console import Operator, socket_to
from support.runs import until
from websockets.exceptions import InvalidStatus

from ulna.common.errors import UlnaError
from ulna.console.web.server import WebServer


@pytest.fixture(scope="module")
def web():
    with WebServer(0) as web:
        yield web


@pytest.fixture
def stops(web):
    asked = []
    web.stop = lambda: asked.append(True)
    return asked


def get(web, path, **headers):
    url = urlsplit(web.url)
    with closing(HTTPConnection(url.netloc, timeout=60)) as web:
        headers = {name.replace("_", "-"): value for name, value in headers.items()}
        web.request("GET", path.replace("TOKEN", url.path.strip("/")), headers=headers)
        reply = web.getresponse()
        reply.text = reply.read().decode()
        return reply


def test_it_listens_on_loopback_alone(web):
    sockets = {
        os.path.realpath(fd).rpartition("[")[2][:-1] for fd in Path("/proc/self/fd").iterdir()
    }
    tables = [path.read_text() for path in Path("/proc/self/net").glob("tcp*")]
    rows = [line.split() for table in tables for line in table.splitlines()[1:]]
    listening = [row[1] for row in rows if row[3] == "0A" and row[9] in sockets]
    assert listening == [f"0100007F:{web.server.get_port():04X}"]


def test_with_the_token_one_may_look_press_and_stop(web, stops):
    page = get(web, "/TOKEN/")
    assert page.status == 200 and 'id="ulna-stop"' in page.text
    assert page.headers["Content-Security-Policy"] == "frame-ancestors 'none'"
    assert get(web, "/TOKEN").headers["Location"] == urlsplit(web.url).path
    assert get(web, "/TOKEN/banner", Host="localhost:9000").status == 200  # through a tunnel
    assert get(web, "/TOKEN/stop", Sec_Fetch_Site="same-origin").status == 200 and stops
    button = web.server.gui.add_button("Go")
    with closing(Operator(web.url)) as operator:
        operator.press("Go")
        until(lambda: button.value)


@pytest.mark.parametrize("path", ["/", "/stop", "/x/stop", "/TOKENx/stop", "//stop", "/?TOKEN/"])
def test_without_the_token_one_gets_nothing(web, stops, path):
    reply = get(web, path)
    assert reply.status == 403 and "ulna console" in reply.text and not stops
    address = urlsplit(web.url)
    with pytest.raises(InvalidStatus, match="403"):
        socket_to(f"http://{address.netloc}{path.replace('TOKEN', address.path.strip('/'))}")


@pytest.mark.parametrize("origin", ["http://other.invalid", "http://127.0.0.1:1", "null"])
def test_another_origin_is_refused_even_with_the_token(web, stops, origin):
    with pytest.raises(InvalidStatus, match="403"):
        socket_to(web.url, origin=origin)
    assert get(web, "/TOKEN/stop", Origin=origin).status == 403
    assert get(web, "/TOKEN/stop", Sec_Fetch_Site="cross-site").status == 403
    assert not stops


def test_a_name_that_merely_resolves_to_loopback_is_refused(web, stops):
    host = "127.0.0.1.other.invalid"
    assert get(web, "/TOKEN/stop", Host=host, Origin=f"http://{host}").status == 403
    assert not stops


def test_a_stop_that_fails_is_not_reported_as_done(web):
    def fail():
        raise UlnaError("the cell did not answer")

    web.stop = fail
    assert get(web, "/TOKEN/stop").status == 502
