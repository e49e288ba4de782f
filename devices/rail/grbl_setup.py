"""What a rail needs of its GRBL controller, and where GRBL's coordinates lie on the rail.

GRBL's machine coordinates run from -$130 to 0, whichever end the home switch is at. So a switch at
the high end is at 0, and one at the low end ($23) is at -$130. Only firmware that is built with
HOMING_FORCE_SET_ORIGIN puts 0 beside a low switch, with the coordinates running up to +$130.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from ulna.devices.device import Place
from ulna.devices.rail import grbl
from ulna.devices.spec import Rail

LONGEST_SEARCH = 100.0  # s to cross the rail while homing; a cell waits 120 s for its arms
ROUNDING = 1e-6  # m: GRBL compares targets with its soft limits in single precision
HOMING_CURE = (
    "Stock firmware homes Z, then X and Y, so it cannot home a one-axis rail: "
    "build it with HOMING_SINGLE_AXIS_COMMANDS defined in config.h."
)


@dataclass(frozen=True)
class MachineFrame:
    """GRBL's machine coordinates along the rail, in m."""

    origin: float = 0.0  # the joint's value at machine zero
    low: float = 0.0  # the ends of the joint's travel
    high: float = 0.0
    homed: float = 0.0  # where homing leaves the carriage

    def inside(self, position: float) -> float:
        return min(max(position, self.low), self.high)


def machine_frame(parser: grbl.Parser, spec: Rail) -> MachineFrame:
    length, pull_off = parser.setting(grbl.MAX_TRAVEL) / 1e3, parser.settings[grbl.PULL_OFF] / 1e3
    if parser.built_with(grbl.FORCED_ORIGIN):  # machine zero is where the pull-off ends
        bottom, switch = (0.0, -pull_off) if parser.homes_downwards else (-length, pull_off)
        homed = 0.0
    elif parser.homes_downwards:
        bottom, switch, homed = -length, -length, pull_off - length
    else:
        bottom, switch, homed = -length, 0.0, -pull_off
    origin = spec.home_switch - switch
    low = max(spec.travel[0] - origin, bottom + ROUNDING)
    high = min(spec.travel[1] - origin, bottom + length - ROUNDING)
    return MachineFrame(origin, low, high, homed)


def check_settings(parser: grbl.Parser, spec: Rail, place: Place) -> None:
    """Refuse a controller that does not fit the scenario, and name all that is wrong with it."""
    if found := list(_faults(parser, spec)):
        problems, cures = zip(*found, strict=True)
        raise place.refuse(f"has {'; '.join(problems)}", " ".join(cures))


def _faults(parser: grbl.Parser, spec: Rail) -> Iterator[tuple[str, str]]:
    """Each problem with its cure."""
    settings = parser.settings
    if not settings[grbl.HOMING]:
        yield "$22=0, so its position means nothing", "Fit a home switch, and set $22=1."
    if parser.built_with(grbl.STARTS_UNLOCKED):
        yield "firmware that starts unlocked without homing", "Build it with HOMING_INIT_LOCK."
    if settings[grbl.IDLE_DELAY] != grbl.ALWAYS_ON:
        yield f"$1={settings[grbl.IDLE_DELAY]:g}, which releases the motor at rest", "Set $1=255."
    yield from _switch_faults(parser, spec)
    span = max(spec.travel[1] - spec.home_switch, spec.home_switch - spec.travel[0])
    for key, wanted, first in (
        ("`speed`", 6e4 * spec.speed, grbl.MAX_RATE),
        ("`acceleration`", 1e3 * spec.acceleration, grbl.ACCELERATION),
        ("the way from `zero` to the far end of `travel`", 1e3 * span, grbl.MAX_TRAVEL),
    ):
        if wanted > parser.setting(first) + 0.001:
            name = f"${first + parser.axis}"
            problem = f"{name}={parser.setting(first):g}, too little for {key}"
            yield problem, f"Lower that, or raise {name} to {wanted:.7g}."
    if spec.home:
        fastest = 6e4 * spec.speed
        slowest = min(6e4 * span / LONGEST_SEARCH, fastest)
        rate = settings[grbl.HOMING_RATE]
        if not slowest - 1 <= min(rate, parser.setting(grbl.MAX_RATE)) <= fastest + 1:
            why = "too slow to home in time" if rate < slowest else "which homes above `speed`"
            yield f"$25={rate:g}, {why}", f"Set $25 between {slowest:.0f} and {fastest:.0f}."


def _switch_faults(parser: grbl.Parser, spec: Rail) -> Iterator[tuple[str, str]]:
    mask, down = int(parser.settings[grbl.HOMING_DIRECTION]), parser.homes_downwards
    pull_off = parser.settings[grbl.PULL_OFF]
    clear = max(spec.travel[0] - spec.home_switch, spec.home_switch - spec.travel[1])
    if spec.real and spec.zero not in (None, spec.home_switch):
        cure = "Set `zero` to the joint's value at the switch, past an end."
        yield "`zero` inside `travel`", cure
    elif down != (spec.home_switch <= spec.travel[0]):
        end, other, side = ("low", "high", "below") if down else ("high", "low", "above")
        yield (
            f"$23={mask}, which homes to the {end} end, but `zero` is at the {other} end",
            f"If the switch is at the {end} end, set `zero` just {side} `travel`; "
            f"if at the {other} end, set $23={mask ^ 1 << parser.axis}.",
        )
    elif parser.built_with(grbl.FORCED_ORIGIN) and 1e3 * clear < pull_off - 0.001:
        firmware = f"firmware that keeps $27={pull_off:g} mm from the switch"
        yield f"{firmware}, which `travel` does not", "End `travel` that far from `zero`."
