"""What is done to which process, when, and how the run must then end."""

import random
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

PROCESSES = {
    "single": ("master", "trajectory", "driver", "sim", "capture"),
    "dual": ("master", "trajectory", "driver-left", "driver-right", "sim", "capture"),
    "contact": ("master", "trajectory", "driver", "sim", "capture", "force", "emulator"),
}
MOVES = ("single", "dual")
FOR_GOOD = 1e6  # s
MASTER_PATIENCE = 1.0  # s for which the arms go on without a word from the master


@dataclass(frozen=True)
class Case:
    number: int
    kind: str
    move: str
    at: float  # s into the move
    lead_in: float  # s of standing still before it, so that some black boxes are full
    velocity_mode: bool
    sensor: str  # the force sensor's protocol, in a contact move
    target: str = ""
    how: str = ""
    duration: float = 0.0
    expect: Literal["finish", "stop", "either"] = "finish"
    names: str = ""  # a pattern that the reason for a stop must match

    def __str__(self) -> str:
        length = "for good" if self.duration == FOR_GOOD else f"{self.duration * 1000:.0f} ms"
        words = (self.kind, self.target, self.how, length if self.duration else "")
        return f"#{self.number} {self.move}: {' '.join(filter(None, words))}"


def _blamed(process: str) -> str:
    """Whoever notices first gives the reason, in terms of what it misses."""
    if process in ("force", "emulator"):
        return f"{process}|force.sensor"
    if process == "sim":
        return "sim|no measurement"
    kind, _, arm = process.partition("-")
    return f"{process}|{arm}.*{kind}|{kind}.*{arm}" if arm else process


def _kill(case: Case, rng: random.Random, turn: int) -> Case:
    processes = PROCESSES[case.move]
    target = processes[turn % len(processes)]
    expect = "finish" if target == "capture" else "stop"
    return replace(case, target=target, expect=expect, names=_blamed(target))


def _freeze(case: Case, rng: random.Random, turn: int) -> Case:
    case = _kill(case, rng, turn)
    if case.target == "capture":
        return replace(case, duration=rng.choice((0.05, 1.0, FOR_GOOD)))
    if case.target == "master":
        if rng.random() < 0.5:
            return replace(case, duration=rng.uniform(0.02, 0.6), expect="finish")
        return replace(case, duration=MASTER_PATIENCE + rng.uniform(0.4, 0.8))
    return rng.choice(
        (
            replace(case, duration=rng.uniform(0.005, 0.06), expect="finish"),
            replace(case, duration=rng.uniform(0.005, 0.06), expect="finish"),
            replace(case, duration=rng.uniform(0.06, 0.3), expect="either"),
            replace(case, duration=rng.uniform(0.35, 0.8)),
            replace(case, duration=FOR_GOOD),
        )
    )


def _interrupt(case: Case, rng: random.Random, turn: int) -> Case:
    how = ("SIGINT", "SIGTERM", "SIGHUP")[turn % 3]
    return replace(case, target="master", how=how, expect="stop", names="interrupted")


def _stale(case: Case, rng: random.Random, turn: int) -> Case:
    ways = ("silence", "unplug", "torn", "bad_checksum", "frozen")
    case = replace(case, target="force", how=ways[turn % len(ways)], names=_blamed("force"))
    if case.how in ("bad_checksum", "torn"):  # the Net F/T's datagrams have neither
        case = replace(case, sensor="ft300")
    if case.how == "silence" and rng.random() < 0.5:
        return replace(case, duration=rng.uniform(0.03, 0.06))
    return replace(case, duration=rng.choice((0.8, FOR_GOOD)), expect="stop")


def _non_finite(case: Case, rng: random.Random, turn: int) -> Case:
    case = replace(case, how=rng.choice(("nan", "inf", "-inf")), duration=0.2, expect="stop")
    if case.move == "contact" and turn % 3:
        return replace(case, target="force", names=_blamed("force"))
    return replace(case, target="encoder", names=r"joint \d+ is not finite")


def _jump(case: Case, rng: random.Random, turn: int) -> Case:
    """A glitch may be ridden out. A reading that stays wrong must stop the arm."""
    lasting = rng.random() < 0.6
    case = replace(case, expect="stop" if lasting else "either")
    if case.move == "contact" and turn % 3:
        duration = FOR_GOOD if lasting else 0.012
        return replace(case, target="force", how="jump", duration=duration, names=_blamed("force"))
    return replace(case, target="encoder", duration=0.2 if lasting else 0.004, names=r"joint \d")


def _full_disk(case: Case, rng: random.Random, turn: int) -> Case:
    if turn % 2:  # then a fault, whose black box must still find room
        return replace(
            case, how="then kill", target="trajectory", expect="stop", names="trajectory"
        )
    return case


def _starve(case: Case, rng: random.Random, turn: int) -> Case:
    if turn % 3 == 2:
        return replace(case, how="real-time", duration=0.5)
    return replace(case, how="ordinary", duration=rng.uniform(0.1, 0.6), expect="either", names=".")


def _clock(case: Case, rng: random.Random, turn: int) -> Case:
    return replace(case, how=("+3600", "-3600", "+31536000", "-2", "-31536000", "+2")[turn % 6])


def _plain(case: Case, rng: random.Random, turn: int) -> Case:
    return case


# Each kind with its share of the campaign.
KINDS: dict[str, tuple[int, Callable[[Case, random.Random, int], Case]]] = {
    "kill": (6, _kill),
    "freeze": (10, _freeze),
    "interrupt": (1, _interrupt),
    "non-finite": (2, _non_finite),
    "jump": (2, _jump),
    "full-disk": (2, _full_disk),
    "slow-reader": (1, _plain),
    "starve": (2, _starve),
    "clock": (1, _clock),
    "none": (0, _plain),
}
_DECK = [(kind, i) for kind, (share, _) in KINDS.items() for i in range(share)]


def make(seed: int, number: int, kind: str, move: str, turn: int) -> Case:
    """`turn` counts the earlier cases of this kind and move, so that every target has its turn."""
    rng = random.Random(f"{seed}/{number}")
    case = Case(
        number,
        kind,
        move,
        at=round(rng.uniform(0.3, 0.7), 4),
        lead_in=5.5 if rng.random() < 0.04 else 0.0,
        velocity_mode=rng.random() < 0.25,
        sensor=rng.choice(("ft300", "netft")),
    )
    return KINDS[kind][1](case, rng, turn)


def draw(seed: int, number: int) -> Case:
    """The same seed and number always give the same case."""
    rounds, place = divmod(number, len(_DECK) * len(MOVES))
    (kind, i), move = _DECK[place // len(MOVES)], MOVES[place % len(MOVES)]
    turn = seed + rounds * KINDS[kind][0] + i
    if kind == "stale":  # only a contact move uses a sensor
        return make(seed, number, kind, "contact", turn * len(MOVES) + place % len(MOVES))
    return make(seed, number, kind, move, turn)


def sample(cases: list[Case]) -> list[Case]:
    """One quick case of each kind, taking the moves in turn, and the death of the master."""
    quick = [case for case in cases if not case.lead_in]
    chosen = [case for case in quick if (case.kind, case.target) == ("kill", "master")][:1]
    for i, kind in enumerate(KINDS):
        alike = [case for case in quick if case.kind == kind and case not in chosen]
        chosen += sorted(alike, key=lambda case: case.move != MOVES[i % len(MOVES)])[:1]
    return chosen
