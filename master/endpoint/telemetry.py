"""What a client can see of the cell, as plain values for MessagePack."""

import os
from collections.abc import Callable
from functools import cached_property
from typing import Any

import msgspec

from ulna.common.endpoints import PROTOCOL
from ulna.kinematics.redundancy import SCHEMES
from ulna.kinematics.storage import model_to_dict
from ulna.master.supervision.cell import MASTER_PERIOD
from ulna.master.supervision.loop import Master
from ulna.master.supervision.supervisor import Supervisor
from ulna.shm.bus import Reader
from ulna.shm.layouts import HEARTBEAT, DriverState
from ulna.shm.process import SECOND


def _fields(reader: Reader, joints: int) -> list[tuple[str, Callable[[], Any]]]:
    """Each captured field's name, and a function that gives its value in the reader's record."""
    lengths, found = {"joints": joints, "spare": max(joints - 6, 0)}, []
    for field in reader.channel.layout.fields:
        view = reader.array[field.name].reshape(field.shape)
        if field.columns:
            used = view[: lengths[field.columns]] if isinstance(field.columns, str) else view
            found.append((field.name, used.tolist))
    return found


class Telemetry:
    def __init__(self, master: Master, supervisor: Supervisor, name: str) -> None:
        self._master, self._supervisor, self._name = master, supervisor, name
        cell = master.cell
        joints = {name: member.arm.model.n for name, member in cell.scenario.arms.items()}
        readers = [
            Reader(channel)
            for channel in cell.bus
            if channel.layout is not HEARTBEAT and any(f.columns for f in channel.layout.fields)
        ]
        self._shown = [(each, _fields(each, joints.get(each.channel.owner, 0))) for each in readers]
        self._beats = {c.owner: Reader(c) for c in cell.bus if c.layout is HEARTBEAT}
        self._recent: dict[str, dict[str, float]] = {}
        self._recent_at = -SECOND

    @cached_property
    def description(self) -> msgspec.Raw:
        return msgspec.Raw(msgspec.msgpack.encode(self._describe()))

    def state(self) -> dict[str, Any]:
        """Every captured field of every arm, group and part of the world, by owner."""
        master = self._master
        owners: dict[str, dict[str, Any]] = {}
        for reader, fields in self._shown:
            reader.poll()
            values = owners.setdefault(reader.channel.owner, {})
            for name, value in fields if reader.header[0] else ():
                values[name] = value()
        for values in owners.values():
            if "scheme" in values:
                values["scheme"] = SCHEMES[values["scheme"]]
            if "driver_state" in values:
                values["driver_state"] = DriverState(values["driver_state"]).name.lower()
        return {
            "t": master.now / SECOND,
            "state": master.state,
            "reason": master.halt.reason if master.halt else "",
            "paused": master.sequencer.override.paused,
            "speed": master.sequencer.override.speed,
            "running": [job.number for job in master.sequencer.running],
            "last_event": master.events[-1].number if master.events else 0,
            "owners": owners,
            "groups": {
                name: master.sequencer.commanders[name].object_pose.tolist()
                for name in master.cell.scenario.groups
            },
        }

    def processes(self) -> list[dict[str, Any]]:
        now = self._master.now
        if now - self._recent_at >= SECOND:
            self._recent_at = now
            self._recent = {name: self._recent_timing(name) for name in self._beats}
        rows = [self._process("master", os.getpid(), MASTER_PERIOD, "running")]
        for child in self._supervisor.children:
            process = child.process
            condition = child.end or ("frozen" if child.frozen else "running")
            rows.append(self._process(process.name, child.pid, process.period, condition))
        return rows

    def _recent_timing(self, name: str) -> dict[str, float]:
        beats = self._beats[name].drain()
        beats = beats[beats["stamp"] > self._master.now - 2 * SECOND]
        if len(beats) < 3:
            return {"rate": 0.0, "late": 0.0, "busy": 0.0}
        beats = beats[1:]  # the very first says "ready", and is not a tick
        span = max(int(beats["stamp"][-1] - beats["stamp"][0]), 1) / SECOND
        late = sorted(beats["late"].tolist())[len(beats) * 99 // 100]
        return {"rate": (len(beats) - 1) / span, "late": late, "busy": float(beats["busy"].mean())}

    def _process(self, name: str, pid: int, period: int, condition: str) -> dict[str, Any]:
        beat = self._beats[name].latest()
        return {
            "name": name,
            "pid": pid,
            "condition": condition,
            "nominal_rate": SECOND / period,
            **self._recent[name],
            "worst": float(beat["worst"]),
            "missed": int(beat["missed"]),
        }

    def events(self, after: int) -> list[dict[str, Any]]:
        return [vars(event) for event in self._master.events if event.number > after]

    def obstacles(self) -> Any:
        return msgspec.to_builtins(self._master.sequencer.scene.at(self._master.now))

    def _describe(self) -> dict[str, Any]:
        cell = self._master.cell
        scenario = cell.scenario
        return {
            "protocol": PROTOCOL,
            "name": self._name,
            "segments": cell.bus.prefix,
            "scenario_file": str(scenario.file.absolute()),
            "scenario": scenario.text,
            "models": {name: model_to_dict(m.arm.model) for name, m in scenario.arms.items()},
            "starts": {name: m.arm.start.tolist() for name, m in scenario.arms.items()},
            "grippers": {
                name: m.spec.gripper.stroke for name, m in scenario.arms.items() if m.spec.gripper
            },
            "force_sensors": [name for name, m in scenario.arms.items() if m.spec.force_sensor],
            "groups": {name: list(group.arms) for name, group in scenario.groups.items()},
            "scenery": cell.scenery,
            "capture": str(cell.recording.path.absolute()) if cell.recording else None,
        }
