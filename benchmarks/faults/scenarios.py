"""The three moves that faults land in, as scenario files."""

from benchmarks.faults.cases import MASTER_PATIENCE, Case

ARMS_APART = 800  # mm

_HEAD = """\
version = 1
units = {{ length = "mm", angle = "deg" }}
realtime = {{ enabled = {realtime} }}
"""
_ARM = """
[[arm]]
name = "{name}"
model = "k1207"
mount = {{ position = [{x}, 0, 0] }}
start = [-90, -44.7, 0, -89.4, 0, -135.8, 90]
driver = {{ mode = "{mode}" }}
"""
_BAR = """
[[group]]
name = "bar"
arms = ["left", "right"]

[[sim.bar]]
arms = ["left", "right"]
"""
_STEPS = """
[[step]]
arm = "{unit}"
wait = {wait}

[[step]]
arm = "{unit}"
duration = {duration}
move = {{ position = [{x}, {y}, {z}], rpy = [0, 4, 6], relative = true }}
"""


def start_of_move(case: Case) -> float:
    return case.lead_in + 0.05


def duration(case: Case) -> float:
    """Long enough that the arm is still moving when the fault is due to be noticed."""
    slow = case.target == "master" and case.duration > MASTER_PATIENCE
    return 2.8 if slow or case.kind == "full-disk" else 1.5


def text(case: Case) -> str:
    mode = "velocity" if case.velocity_mode else "position"
    head = _HEAD.format(realtime=str(case.how != "ordinary").lower())
    goal = dict(zip("xyz", (round(duration(case) * v) for v in (60, -70, 80)), strict=True))
    unit = "bar" if case.move == "dual" else "arm"
    steps = _STEPS.format(unit=unit, wait=start_of_move(case), duration=duration(case), **goal)
    if case.move == "dual":
        places = {"left": -ARMS_APART / 2, "right": ARMS_APART / 2}
        arms = (_ARM.format(name=name, x=x, mode=mode) for name, x in places.items())
        return head + "".join(arms) + _BAR + steps
    return head + _ARM.format(name="arm", x=0, mode=mode) + steps
