import http.server
import threading

import numpy as np
import pytest
from support.devices import Bench, served, times

from ulna.common.errors import InputError
from ulna.common.poses import pose, wrench_transform
from ulna.devices.force import ft300, netft
from ulna.shm.layouts import FORCE, Level

WRENCH = np.array([1.0, -2.0, 3.0, 0.1, -0.2, 0.3])
MOUNT = {"position": [0.01, 0.0, 0.03], "rpy": [0.0, 0.2, 1.0]}


def errors(records):
    return np.abs(records["sensor"] - WRENCH * (1 + times(records)[:, None]))


@pytest.mark.parametrize(
    ("kind", "period", "error"), [("ft300", 0.01, 0.02), ("netft", 0.0025, 0.003)]
)
def test_the_wrench_arrives_in_the_flange_frame_within_the_tick(kind, period, error):
    with Bench(force_sensor={"type": kind, "mount": MOUNT}) as bench:
        records = bench.run(0.5).records(FORCE)
        assert not bench.said()
    assert times(records)[0] < 0.015
    assert np.allclose(np.diff(times(records)), period)
    assert errors(records).max() < error


def test_a_force_at_the_sensor_has_a_lever_arm_about_the_flange():
    to_flange = wrench_transform(pose([0, 0, 0.1], [0, 0, np.pi / 2]))
    assert np.allclose(to_flange @ [10, 0, 0, 0, 0, 2], [0, 10, 0, -1, 0, 2])


def test_ft300_frames_are_as_the_manual_gives_them():
    from pymodbus.framer import FramerRTU

    payload = bytes.fromhex("204e 6400 38ff 0000 e803 0000 18fc")
    (frame,) = ft300.splitter().feed(payload + FramerRTU.compute_CRC(payload).to_bytes(2))
    assert ft300.wrench_of(frame) == [1, -2, 0, 1, 0, -1]
    assert ft300.START[:-2] == bytes.fromhex("09 10 019a 0001 02 0200")


@pytest.mark.parametrize(
    ("kind", "wrong", "words"),
    [
        *((kind, "silence", "no valid readings") for kind in ("ft300", "netft")),
        *((kind, "torn", "damaged") for kind in ("ft300", "netft")),
        *((kind, "frozen", "frozen") for kind in ("ft300", "netft")),
        ("ft300", "bad_checksum", "damaged"),
        ("ft300", "unplug", "unplugged"),
        ("ft300", "jump", "jumped"),
        ("netft", "bad_checksum", "no valid readings"),
        ("netft", "unplug", "no valid readings"),
        ("netft", "jump", "jumped"),
        ("netft", "alarm", "overloaded"),
    ],
)
def test_trouble_publishes_nothing_is_named_and_passes(kind, wrong, words):
    script = [{"type": wrong, "at": 0.1, "duration": 0.3}]
    with Bench(force_sensor={"type": kind, "misbehave": script}) as bench:
        records = bench.run(0.8).records(FORCE)
        assert words in bench.said(Level.WARNING)
        assert "arm: the force sensor is back" in bench.said()
        assert not bench.said(Level.FAULT)
    t = times(records)
    assert not ((t > 0.125) & (t < 0.4)).any()
    assert np.diff(t[t > 0.65]).max() < 0.011
    assert errors(records).max() < 0.1


@pytest.mark.parametrize(
    ("status", "good"),
    [(0x80010000, 1), (0x00010000, 1), (0x80030000, 0), (0xC0000000, 0), (0x80000008, 0)],
)
def test_of_the_status_codes_only_a_tripped_threshold_is_harmless(status, good):
    with Bench(force_sensor={"type": "netft"}) as bench:
        before = bench.run(0.1).latest(FORCE)["seq"]
        record = netft.RECORD.pack(1, 10**6, status, *[0] * 6)
        bench.clock.loops["force"].exchange(bench.clock.now, [record])
        assert bench.latest(FORCE)["seq"] == before + good


def test_a_lasting_step_stops_the_samples_and_is_believed_later():
    with Bench(force_sensor={"max_force_step": 50}) as bench:
        bench.world.wrench = lambda t: [100.0 * (t > 0.1), 0, 0, 0, 0, 0]
        records = bench.run(1.0).records(FORCE)
    assert 0.5 <= np.diff(times(records)).max() < 0.55
    assert records["sensor"][-1][0] == 100


def test_readings_that_are_not_numbers_are_never_published():
    with Bench(force_sensor={"type": "netft"}) as bench:
        bench.world.wrench = lambda t: [np.nan if t > 0.1 else 1.0] * 6
        bench.run(0.2).clock.loops["force"].offer(0, [[np.inf, 0, 0, 0, 0, 0]])
        assert np.allclose(bench.records(FORCE)["sensor"], 1.0)
        assert "not a number" in bench.said()


def test_pynetft_reads_and_biases_the_emulator():
    import pynetft

    with served(force_sensor={"type": "netft", "mount": {"rpy": [0, 0, np.pi / 2]}}) as bench:
        bench.world.wrench = lambda t: WRENCH
        host, port = bench.plug("force_sensor").split(":")
        units = pynetft.ForceUnit.NEWTON, pynetft.TorqueUnit.NEWTON_METER
        config = pynetft.Config(
            sensor_host=host,
            rdt_port=int(port),
            receive_timeout=5.0,
            calibration_override=pynetft.Calibration(1e6, 1e6, *units),
        )
        with pynetft.Client(config) as client:
            samples = client.samples(timeout=10)
            first = [next(samples) for _ in range(5)][-1]
            assert np.allclose(first.wrench, [-2, -1, 3, -0.2, -0.1, 0.3])
            client.bias()
            assert any(not any(next(samples).wrench) for _ in range(2000))
            assert client.health().malformed_count == client.health().ft_stall_count == 0


def test_a_real_netft_is_asked_for_its_scale(monkeypatch):
    class Page(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200 if self.path == "/netftapi2.xml" else 404)
            self.end_headers()
            self.wfile.write(
                b"<netft><scfgfu>lbf</scfgfu><scfgtu>lbf-in</scfgtu>"
                b"<cfgcpf>1000000</cfgcpf><cfgcpt>500000</cfgcpt></netft>"
            )

        def log_message(self, *_):
            pass

    with (
        http.server.HTTPServer(("127.0.0.1", 0), Page) as web,
        served(force_sensor={"type": "netft"}) as far,
    ):
        far.world.wrench = lambda t: np.ones(6)
        monkeypatch.setattr(netft, "HTTP_PORT", web.server_port)
        threading.Thread(target=web.handle_request, daemon=True).start()
        with Bench(
            preview=False, force_sensor={"type": "netft", "address": far.plug("force_sensor")}
        ) as bench:
            bench.run_while(lambda: not bench.latest(FORCE)["seq"])
            assert np.allclose(bench.latest(FORCE)["sensor"], [4.44822] * 3 + [0.22597] * 3)


@pytest.mark.parametrize("page", ["", "<cfgcpf>0</cfgcpf><scfgfu>N</scfgfu>", "<cfgcpf>x<"])
def test_a_scale_is_never_guessed(page):
    with pytest.raises(ValueError, match=r"scale|float"):
        netft.counts_in(page)


def test_a_real_ft300_is_greeted_and_a_silent_port_is_refused():
    with served(force_sensor={}) as far:
        with Bench(preview=False, force_sensor={"port": far.plug("force_sensor")}) as bench:
            bench.run_while(lambda: not bench.latest(FORCE)["seq"])
            assert bench.latest(FORCE)["sensor"][2] >= 3
        with pytest.raises(InputError, match=r"arm: the gripper on /dev/pts/\d+ does not answer"):
            Bench(preview=False, gripper={"port": far.plug("force_sensor")})
