"""What is done to which process, when, and how the run must then end."""

import random
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

_ALWAYS = ("master", "trajectory", "sim", "capture")
PROCESSES = {
    "single": (*_ALWAYS, "driver", "console"),
    "dual": (*_ALWAYS, "driver-left", "driver-right", "console"),
    "contact": (*_ALWAYS, "driver", "force", "emulator", "console"),
    "rail": (*_ALWAYS, "driver", "rail", "joystick", "gripper", "emulator"),
}
MOVES = tuple(PROCESSES)
OPTIONAL = ("capture", "console")
FOR_GOOD = 1e6  # s
MASTER_PATIENCE = 1.0  # s for which the arms go on without a word from the master
LONG_FREEZE = 11.0  # s: more than shared memory holds


@dataclass(frozen=True)
class Case:
    number: int
    kind: str
    move: str
    at: float  # s into the move
    lead_in: float  # s of standing still before it, so that some black boxes are full
    pace: float  # scales the move's length
    velocity_mode: bool
    locked: bool  # the run may lock its memory, which doubles what a case costs
    sensor: str  # the force sensor's protocol, where the move has one
    target: str = ""  # a process, or "encoder"
    how: str = ""
    duration: float = 0.0
    expect: Literal["finish", "stop", "either"] = "finish"
    names: str = ""  # a pattern that the reason for a stop must match
    torque_mode: bool = False

    @property
    def scripted(self) -> bool:
        """An emulator commits the fault, at a time that the scenario gives."""
        return self.kind == "stale" or (self.kind, self.how) == ("jump", "jump")

    def __str__(self) -> str:
        length = "for good" if self.duration == FOR_GOOD else f"{self.duration * 1000:.0f} ms"
        words = (self.kind, self.target, self.how, length if self.duration else "")
        move = f"{'torque ' * self.torque_mode}{self.move}"
        return f"#{self.number} {move}: {' '.join(filter(None, dict.fromkeys(words)))}"


def _blamed(process: str, move: str) -> str:
    """Whoever notices first gives the reason, in terms of what it misses."""
    if process == "emulator":
        return "emulator|rail" if move == "rail" else "emulator|force sensor"
    if process == "sim":
        return "sim|no measurement"
    kind, _, arm = process.partition("-")
    return f"{process}|{arm}.*{kind}|{kind}.*{arm}" if arm else process


def _force_process(case: Case) -> Case:
    target = "force-left" if case.move == "dual" else "force"
    return replace(case, target=target, names=_blamed(target, case.move))


def _kill(case: Case, rng: random.Random, turn: int) -> Case:
    processes = PROCESSES[case.move]
    target = processes[turn % len(processes)]
    expect = "finish" if target in OPTIONAL else "stop"
    return replace(case, target=target, expect=expect, names=_blamed(target, case.move))


def _freeze(case: Case, rng: random.Random, turn: int) -> Case:
    case = _kill(case, rng, turn)
    if case.target in OPTIONAL:
        return replace(case, duration=rng.choice((0.05, 1.0, FOR_GOOD)))
    if case.target == "master":
        if rng.random() < 0.4:
            return replace(case, duration=rng.uniform(0.02, 0.6), expect="finish")
        long = MASTER_PATIENCE + rng.uniform(0.4, 0.8)
        return replace(case, duration=rng.choice((long, long, long, LONG_FREEZE)))
    unneeded = case.target == "gripper"  # only its heartbeat is missed
    return rng.choice(
        (
            replace(case, duration=rng.uniform(0.005, 0.06), expect="finish"),
            replace(case, duration=rng.uniform(0.005, 0.06), expect="finish"),
            replace(case, duration=rng.uniform(0.06, 0.3), expect="either"),
            replace(case, duration=rng.uniform(0.35, 0.8) + 0.4 * unneeded),
            replace(case, duration=FOR_GOOD),
        )
    )


def _interrupt(case: Case, rng: random.Random, turn: int) -> Case:
    how = ("SIGINT", "SIGTERM", "SIGHUP")[turn % 3]
    return replace(case, target="master", how=how, expect="stop", names="interrupted")


def _stale(case: Case, rng: random.Random, turn: int) -> Case:
    ways = ("silence", "unplug", "torn", "bad_checksum", "frozen")
    case = replace(_force_process(case), how=ways[turn % len(ways)])
    if case.move == "rail":
        target, how = (("rail", "silence"), ("joystick", "unplug"), ("rail", "unplug"))[turn % 3]
        case = replace(case, target=target, how=how, names=target)
    elif case.how == "silence" and rng.random() < 0.5:
        return replace(case, duration=rng.uniform(0.03, 0.06))
    return replace(case, duration=rng.choice((0.8, FOR_GOOD)), expect="stop")


def _non_finite(case: Case, rng: random.Random, turn: int) -> Case:
    case = replace(case, how=rng.choice(("nan", "inf", "-inf")), duration=0.2, expect="stop")
    if case.move != "rail" and turn % 2:
        return _force_process(case)
    return replace(case, target="encoder", names=r"joint \d+ is not finite")


def _jump(case: Case, rng: random.Random, turn: int) -> Case:
    """A glitch may be ridden out. A reading that stays wrong must stop the arm."""
    lasting = rng.random() < 0.6
    case = replace(case, expect="stop" if lasting else "either")
    if turn % 2:
        case = replace(case, how="jump", duration=FOR_GOOD if lasting else 0.012)
        if case.move == "rail":
            return replace(case, target="rail", names="rail")
        return _force_process(case)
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
    names = "process|came from|stale"
    return replace(
        case, how="ordinary", duration=rng.uniform(0.1, 0.6), expect="either", names=names
    )


def _clock(case: Case, rng: random.Random, turn: int) -> Case:
    return replace(case, how=("+3600", "-3600", "+31536000", "-2", "-31536000", "+2")[turn % 6])


def _client(case: Case, rng: random.Random, turn: int) -> Case:
    return replace(case, target="client", how=("SIGKILL", "SIGSTOP")[turn % 2], lead_in=0.0)


def _plain(case: Case, rng: random.Random, turn: int) -> Case:
    return case


# Each kind with its share of the campaign.
KINDS: dict[str, tuple[int, Callable[[Case, random.Random, int], Case]]] = {
    "kill": (5, _kill),
    "freeze": (10, _freeze),
    "interrupt": (1, _interrupt),
    "stale": (3, _stale),
    "non-finite": (2, _non_finite),
    "jump": (2, _jump),
    "full-disk": (2, _full_disk),
    "slow-reader": (1, _plain),
    "starve": (2, _starve),
    "clock": (1, _clock),
    "client": (0, _client),  # these come after the rest
    "none": (0, _plain),
}
_DECK = [(kind, i) for kind, (share, _) in KINDS.items() for i in range(share)]
_DEALT = 5 * len(_DECK) * len(MOVES)
_STIFF = _DEALT + 4 * len(MOVES)  # the cases after these are in torque mode
_SOFT = [("kill", turn) for turn in range(5)] + [("freeze", turn) for turn in range(5)]
_SOFT += [("interrupt", 0), ("stale", 0), ("non-finite", 0), ("jump", 0), ("starve", 0)]
COUNT = _STIFF + len(_SOFT) * len(MOVES)  # of a whole campaign


def make(seed: int, number: int, kind: str, move: str, turn: int) -> Case:
    """`turn` counts the earlier cases of this kind and move, so that every target has its turn."""
    rng = random.Random(f"{seed}/{number}")
    case = Case(
        number,
        kind,
        move,
        at=round(rng.uniform(0.4, 0.7), 4),
        lead_in=5.5 if rng.random() < 0.04 else 0.0,
        pace=round(rng.uniform(0.7, 1.5), 2),
        velocity_mode=rng.random() < 0.25,
        sensor=rng.choice(("ft300", "netft")),
        locked=rng.random() < 0.15,
    )
    case = KINDS[kind][1](case, rng, turn)
    if case.scripted:  # the script cannot wait for a move that starts late
        case = replace(case, at=case.at + 0.4)
    return replace(case, lead_in=4.0) if case.target == "console" else case  # it must connect


def draw(seed: int, number: int) -> Case:
    """The same seed and number always give the same case."""
    if _STIFF <= number < COUNT:
        place, move = divmod(number - _STIFF, len(MOVES))
        kind, turn = _SOFT[place]
        return replace(make(seed, number, kind, MOVES[move], seed + turn), torque_mode=True)
    if _DEALT <= number < _STIFF:
        turn, move = divmod(number - _DEALT, len(MOVES))
        return make(seed, number, "client", MOVES[move], seed + turn)
    rounds, place = divmod(number, len(_DECK) * len(MOVES))
    (kind, i), move = _DECK[place // len(MOVES)], MOVES[place % len(MOVES)]
    return make(seed, number, kind, move, seed + rounds * KINDS[kind][0] + i)


def sample(cases: list[Case]) -> list[Case]:
    """One quick case of each kind, taking the moves in turn, and a killed master and capture."""
    quick = [case for case in cases if not case.lead_in and case.duration != LONG_FREEZE]
    kills = [case for case in quick if case.kind == "kill"]
    chosen = [
        c for name in ("master", "capture") for c in [k for k in kills if k.target == name][:1]
    ]
    for i, kind in enumerate(KINDS):
        alike = [c for c in quick if c.kind == kind and c.move == MOVES[(i + 1) % len(MOVES)]]
        alike = [case for case in alike if case.target != "master" or kind == "interrupt"]
        chosen += sorted(alike, key=lambda case: case.expect != "stop")[:1]
    return chosen
