"""The moves that faults land in, as scenario files."""

from benchmarks.faults.cases import FOR_GOOD, MASTER_PATIENCE, OPTIONAL, Case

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
start = [{rail}-90, -44.7, 0, -89.4, 0, -135.8, 90]
driver = {{ mode = "{mode}" }}
"""
_RAIL = """\
rail = {{ travel = [-500, 500]{rail} }}
gripper = {{}}
joystick = {{ script = [{{ at = {start}, z = 0.3 }}]{joystick} }}
redundancy = {{ goals = [{{ type = "springs", stiffness = [0, 1, 1, 1, 1, 1, 1, 1] }}] }}
"""
_BAR = """
[[group]]
name = "bar"
arms = ["left", "right"]

[[sim.bar]]
arms = ["left", "right"]
"""
_TABLE = """
[[sim.surface]]  # the tool starts 1 mm deep in it, which makes 10 N
position = [0, 900, 1.7]
size = [1000, 1000, 50]
"""
_STEPS = """
[[step]]
arm = "{unit}"
wait = {wait}

[[step]]
arm = "{unit}"
duration = {duration}
move = {{ position = {shift}, rpy = [0, 4, 6], relative = true }}
"""
_PRESS = 'behaviours = [{ type = "force", force = [0, 0, -10], axes = ["z"] }]\n'
_STEER = 'behaviours = [{ type = "teleoperation" }]\n'
_GUARD = "bounds = [{ force = 2000 }]\n"  # so that the move uses its force sensors
_SPEEDS = {"contact": (60, -70, 0), "rail": (50, -50, 0)}  # mm/s


def start_of_move(case: Case) -> float:
    return case.lead_in + (0.3 if case.move == "rail" else 0.05)  # a rail must first be found


def velocity(case: Case) -> tuple[float, float, float]:
    return _SPEEDS.get(case.move, (60, -70, 80))


def duration(case: Case) -> float:
    """Long enough that the arm is still moving when the fault is due to be noticed."""
    if case.target in OPTIONAL and (case.target == "console" or case.duration == FOR_GOOD):
        return 5.0
    slow = case.target == "master" and case.duration > MASTER_PATIENCE
    return 2.8 if slow or case.kind == "full-disk" else 2.2 if case.scripted else 1.5


def _misbehaviour(case: Case, device: str) -> str:
    if not case.scripted or case.target != device:
        return ""
    at = start_of_move(case) + case.at
    return f', misbehave = [{{ type = "{case.how}", at = {at}, duration = {case.duration} }}]'


def _arm(case: Case, name: str, x: float) -> str:
    mode = "torque" if case.torque_mode else "velocity" if case.velocity_mode else "position"
    text = _ARM.format(name=name, x=x, mode=mode, rail="0, " * (case.move == "rail"))
    if case.move == "rail":
        wrongs = {device: _misbehaviour(case, device) for device in ("rail", "joystick")}
        return text + _RAIL.format(start=start_of_move(case), **wrongs)
    if case.move == "contact" or case.target.startswith("force"):
        wrong = _misbehaviour(case, "force" if name == "arm" else f"force-{name}")
        text += f'force_sensor = {{ type = "{case.sensor}"{wrong} }}\n'
    return text


def text(case: Case) -> str:
    result = _HEAD.format(realtime=str(case.how != "ordinary").lower())
    if case.move == "dual":
        result += _arm(case, "left", -400) + _arm(case, "right", 400) + _BAR
    else:
        result += _arm(case, "arm", 0) + _TABLE * (case.move == "contact")
    reach = min(case.pace * duration(case), 3.5)
    result += _STEPS.format(
        unit="bar" if case.move == "dual" else "arm",
        wait=start_of_move(case),
        duration=duration(case),
        shift=[round(reach * speed) for speed in velocity(case)],
    )
    guard = _GUARD * case.target.startswith("force")
    return result + {"contact": _PRESS, "rail": _STEER}.get(case.move, guard)
