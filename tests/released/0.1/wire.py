"""A client of protocol 1 that does not import Ulna. It uses every operation and argument."""

import os
import sys
import time

import msgspec
import zmq

link = zmq.Context().socket(zmq.REQ)
link.rcvtimeo, link.linger = 60_000, 0
link.connect(f"ipc://{os.environ['ULNA_RUNTIME']}/{sys.argv[1]}.cmd")


def exchange(op, **args):
    link.send(msgspec.msgpack.encode({"op": op, "id": 7, "protocol": 1, "args": args}))
    return msgspec.msgpack.decode(link.recv())


def ask(op, keys="", **args):
    """The result, which must have those keys."""
    reply = exchange(op, **args)
    assert reply["id"] == 7 and "result" in reply, (op, reply)
    assert not keys or set(keys.split()) <= set(reply["result"]), (op, reply)
    return reply["result"]


def until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


refusal = exchange("submit", steps=[{"no_such_key": 1}])
assert refusal["bad_input"] is True and "no_such_key" in refusal["error"]
ask("ping", "commanding")
ask("describe", "protocol name scenario_file scenario models groups scenery capture")
ask(
    "status", "t state reason at_rest commanded watchers waiting running processes faults black_box"
)
state = ask("state", "t state reason running last_event owners")["owners"]["left"]
assert {"q", "qd", "cmd", "hand", "arm_angle"} <= set(state)
assert {"number", "t", "level", "text"} <= set(ask("events", number=0)[0])
assert ask("obstacles") == [] and ask("plan") is None
ask("attend", name="a watcher", leaving=False)
ask("attend", name="a watcher", leaving=True)

(number,) = ask("submit", steps=[{"wait": 0.01}])
until(lambda: ask("step", "step status reason", number=number)["status"] == "done")
ask("set", arm="left", parameters={"obstacle": {"name": "a", "center": [-1, 0, 0], "radius": 0.1}})
here = {"position": state["hand"][:3], "quaternion_xyzw": state["hand"][3:]}
ask("target", arm="left", pose=here)
ask("stream", arm="left", pose=here, timeout=0.3, speed=0.1, angular_speed=0.5, parameters={})
ask("stream", twist=[0, 0, 0, 0, 0, 0], arm_angle=0.0, axes="tool")
ask("cancel", arm="left")
ask("release")
ask("stop", reason="enough")
until(lambda: ask("status")["at_rest"])
assert "enough" in ask("status")["reason"]
ask("reset")
