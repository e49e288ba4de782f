"""Seeded fuzzing of the frame parsers. ULNA_FUZZ multiplies the number of cases."""

import math
import os
import random

import pytest
from support.devices import DT, Bench

from ulna.common.schema import decode
from ulna.devices import mapping, modbus
from ulna.devices.force import ft300, netft
from ulna.devices.gripper import driver as gripper
from ulna.devices.joystick import events
from ulna.devices.joystick.emulator import ScriptedStick
from ulna.devices.rail import grbl
from ulna.devices.spec import Joystick
from ulna.shm import layouts

EFFORT = int(os.environ.get("ULNA_FUZZ", "1"))
GRBL_LINES = [
    b"<Jog|MPos:-800.000,0.000,0.000|FS:500,0|WCO:0.000,1.551,5.664>\r\n",
    b"<Idle|WPos:-800.000,0.000,0.000|Pn:XY>\r\n",
    b"<Alarm|MPos:0.000,0.000,0.000>\r\n",
    *b"ok\r\n error:15\r\n ALARM:1\r\n $120=10.000\r\n $13=1\r\n Grbl\r\n [MSG:x]\r\n".split(b" "),
]
VALID = {
    "ft300": lambda rng: modbus.with_crc(ft300.HEADER + rng.randbytes(12)),
    "gripper": lambda rng: modbus.with_crc(b"\x09\x04\x06" + rng.randbytes(6)),
    "request": lambda rng: modbus.write_request(9, rng.randrange(995, 1010), rng.randbytes(6)),
    "netft": lambda rng: rng.randbytes(8) + bytes(4) + rng.randbytes(24),
    "grbl": lambda rng: rng.choice(GRBL_LINES),
    "jog": lambda rng: rng.choice([grbl.jog("X", -rng.random(), 0.1), b"$H\n", b"$X\n?", b"\x18"]),
    "event": lambda rng: events.event(
        rng.randrange(4), rng.randrange(6), rng.randint(-(9**6), 9**6)
    ),
}


def mangled(rng, kind):
    data = bytearray(b"".join(VALID[kind](rng) for _ in range(rng.randint(1, 3))))
    for _ in range(rng.randrange(4)):
        at, size = rng.randrange(len(data) + 1), rng.choice([1, 1, 2, 5, 300])
        data[at : at + rng.choice([0, 1, size])] = rng.choice(
            [b"", rng.randbytes(size), data[max(at - size, 0) : at], b"9" * size, b"nan", b"\xff"]
        )
    return bytes(data)


def in_pieces(rng, feed, data):
    cuts = sorted(rng.randrange(len(data) + 1) for _ in range(3))
    spans = zip([0, *cuts], [*cuts, len(data)], strict=True)
    return [item for start, end in spans for item in feed(data[start:end])]


@pytest.mark.parametrize("kind", ["ft300", "gripper", "request"])
def test_binary_parsers_pass_only_good_checksums_and_find_their_footing(kind):
    from pymodbus.framer import FramerRTU

    make = {
        "ft300": ft300.splitter,
        "gripper": lambda: gripper.splitter(9),
        "request": lambda: modbus.Splitter(9, modbus.request_size),
    }[kind]
    rng, whole, pieces, lost = random.Random(1), make(), make(), 0
    for _ in range(1000 * EFFORT):
        good = [VALID[kind](rng) for _ in range(5)]
        data = mangled(rng, kind) + b"".join(good)
        frames = whole.feed(data)
        assert in_pieces(rng, pieces.feed, data) == frames
        assert all(FramerRTU.compute_CRC(f[:-2]).to_bytes(2) == f[-2:] for f in frames)
        assert len(whole.waiting) < 48
        lost += good[1] not in frames
    assert lost <= EFFORT / 20  # only to junk whose checksum is right by chance


def test_the_grbl_parser_gives_finite_positions_and_finds_its_footing():
    rng, parser = random.Random(2), grbl.Parser("Z")
    for _ in range(2000 * EFFORT):
        messages = in_pieces(rng, parser.feed, mangled(rng, "grbl"))
        assert all(abs(message.position) < 1e5 for message in messages)
        assert len(parser.waiting) <= grbl.MAX_LINE
        assert parser.feed(GRBL_LINES[0])[-1].state == "Jog"


def test_the_netft_and_event_decoders_stay_in_range():
    rng, table = random.Random(3), mapping.controls("spacemouse", {}, 1)
    decoder = events.Decoder(ScriptedStick(decode({}, Joystick), table, 0))
    for now in range(1000 * EFFORT):
        assert all(len(record) == 9 for record in netft.records(mangled(rng, "netft")))
        decoder.feed(now, mangled(rng, "event"))
        if rng.random() < 0.5:
            decoder.waiting = b""  # the kernel never splits an event
        for terms in table.values():
            assert all(abs(decoder.value(now, term.kind, term.code)) <= 1 for term in terms)


@pytest.mark.parametrize("sensor", ["ft300", "netft"])
def test_drivers_and_emulators_survive_junk_in_both_directions(sensor):
    rng, rail = random.Random(4), {"travel": [0, 1], "home": True}
    for _ in range(EFFORT):
        with Bench(force_sensor={"type": sensor}, gripper={}, rail=rail, start=0.99) as bench:
            loops = bench.run(0.8).clock.loops
            drivers = [loops[name] for name in ("force", "gripper", "rail")]
            kinds = [(sensor, "request"), ("gripper", "request"), ("grbl", "jog")]
            cables = list(zip(drivers, loops["emulator"].members, kinds, strict=True))
            for tick in range(800):
                driver, emulator, (answer, request) = rng.choice(cables)
                emulator.port.send(0, mangled(rng, answer) + b"\0\0"[: tick % 2 * 2])
                driver.link.write(mangled(rng, request))
                if tick % 50 == 0:
                    bench.reset()
                bench.run(0.8 + DT * (tick + 1))
                assert -1e-9 <= bench.latest(layouts.SIM_RAIL)["position"] <= 1 + 1e-9
            assert math.isfinite(bench.records(layouts.FORCE)["sensor"].sum())
            assert math.isfinite(bench.records(layouts.RAIL)["rail_position"].sum())
            assert (bench.records(layouts.GRIPPER)["gripper_width"] <= 0.085).all()
