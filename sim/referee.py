"""Follows each contact from its beginning to its end, judges it, and tells the master.

A contact keeps the verdict that it got as it began. So a tool that was allowed onto a table may
stay there, and leave it, in steps that do not name the table.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ulna.shm.bus import Writer
from ulna.shm.process import SECOND
from ulna.sim.gripper import Gripper
from ulna.sim.layouts import Verdict
from ulna.sim.objects import Objects
from ulna.sim.things import HAND, Kind, Things

PERIOD = SECOND // 100  # between looks
_BUILD_UP = SECOND // 50  # a contact is first told this late, so that its force says something
_BOUNCE = SECOND // 10  # a shorter break does not end a contact
_UPRIGHT = 0.7  # a contact whose normal has more of the vertical carries what is on it


@dataclass
class _Contact:
    verdict: Verdict
    arm: int  # or -1
    part: str
    other: str
    began: int
    seen: int
    force: float = 0.0
    told: float = 0.0


class Referee:
    def __init__(
        self, writer: Writer, things: Things, objects: Objects, arms: Sequence[str],
        grippers: Sequence[Gripper],
    ) -> None:  # fmt: skip
        self._writer, self._things, self._objects, self._arms = writer, things, objects, arms
        self._grippers = grippers
        self._contacts: dict[tuple[int, int], _Contact] = {}
        self._start: int | None = None

    def see(self, now: int, a: int, b: int, force: float, point: Any, normal: Any) -> None:
        """Things a and b press on each other, at a point in the world."""
        if not self.still(now, a, b, force):
            key = (a, b) if a < b else (b, a)
            self._contacts[key] = self._begin(now, *key, point, abs(normal[2]) > _UPRIGHT)
            self.still(now, a, b, force)

    def still(self, now: int, a: int, b: int, force: float) -> bool:
        """Note a contact's force if it is known already, and say whether it is."""
        if contact := self._contacts.get((a, b) if a < b else (b, a)):
            contact.seen, contact.force = now, max(contact.force, force)
        return contact is not None

    def tell(self, now: int) -> None:
        self._start = now if self._start is None else self._start
        for key, contact in list(self._contacts.items()):
            if contact.force > 1.01 * contact.told and now - contact.began >= _BUILD_UP:
                self._publish(now, contact)
            if now - contact.seen > _BOUNCE:
                del self._contacts[key]

    def _gripping(self, thing: int) -> set[int]:
        """The arms that have both fingers on a thing."""
        touching = [self._things[a] for a, b in self._contacts if b == thing]
        sides = {(part.arm, part.finger) for part in touching}
        return {arm for arm, finger in sides if finger == 0 and (arm, 1) in sides}

    def _begin(self, now: int, a: int, b: int, point: Any, upright: bool) -> _Contact:
        """Parts have the lowest numbers, so if just one of the two is a part, it is `a`."""
        first, second = self._things[a], self._things[b]
        name, arm = second.name, first.arm
        if second.arm >= 0:
            if second.arm == arm:  # the outer part does the hitting
                return _Contact(Verdict.FORBIDDEN, arm, name, first.name, now, now)
            name = f"{self._arms[second.arm]}'s {name}"
            return _Contact(Verdict.FORBIDDEN, arm, first.name, name, now, now)
        twin = self._objects.name_at(point) if second.kind is Kind.SURFACE else None
        if first.arm >= 0:
            verdict = self._of_part(a, b, twin)
        elif carriers := self._still_carrying(a):
            arm, verdict = min(carriers), self._of_load(a, b, twin, carriers, upright)
        elif carriers := self._still_carrying(b):
            arm, verdict = min(carriers), self._of_load(b, a, None, carriers, upright)
        else:
            verdict = Verdict.ALLOWED
        verdict = Verdict.ALLOWED if self._start is None else verdict  # it began like that
        return _Contact(verdict, arm, first.name, twin or name, now, now)

    def _carriers(self, number: int) -> set[int]:
        if number in self._things.loose:
            return self._objects.holders(self._things[number].name) | self._gripping(number)
        return self._gripping(number) if number in self._things.objects else set()

    def _still_carrying(self, number: int) -> set[int]:
        """Fingers that open drop an object some ticks before the controller hears of it."""
        welded = self._objects.is_welded(self._things[number].name)
        return {arm for arm in self._carriers(number) if welded or self._grippers[arm].pressing}

    def _of_part(self, a: int, b: int, twin: str | None) -> Verdict:
        part, thing = self._things[a], self._things[b]
        if part.kind not in HAND:
            return Verdict.FORBIDDEN
        if thing.kind in (Kind.DOOR, Kind.SIM_OBJECT) or part.arm in self._carriers(b):
            return Verdict.ALLOWED
        if part.kind is Kind.FINGER and self._grippers[part.arm].closing:
            return Verdict.ALLOWED
        if thing.kind is Kind.OBJECT or twin:
            return self._by_touch(twin or thing.name, {part.arm})
        return Verdict.FORBIDDEN if part.kind is Kind.WRIST else Verdict.ON_SURFACE

    def _of_load(self, a: int, b: int, twin: str | None, arms: set[int], upright: bool) -> Verdict:
        load, thing = self._things[a], self._things[b]
        set_down = upright and (load.kind is Kind.SIM_OBJECT or thing.kind is Kind.SURFACE)
        if thing.kind in (Kind.DOOR, Kind.SIM_OBJECT) or set_down:
            return Verdict.ALLOWED
        if thing.kind is Kind.OBJECT or twin:
            return self._by_touch(twin or thing.name, arms)
        return Verdict.ON_SURFACE

    def _by_touch(self, name: str, arms: set[int]) -> Verdict:
        allowed = any(self._objects.allowed(name, arm) for arm in arms)
        return Verdict.ALLOWED if allowed else Verdict.FORBIDDEN

    def _publish(self, now: int, contact: _Contact) -> None:
        record, contact.told = self._writer.data, contact.force
        record["began"], record["verdict"] = contact.began, contact.verdict
        record["force"] = contact.force
        record["arm"] = self._arms[contact.arm].encode() if contact.arm >= 0 else b""
        record["part"], record["other"] = contact.part.encode(), contact.other.encode()
        self._writer.publish(now)
