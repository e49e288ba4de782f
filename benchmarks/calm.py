"""How calmly the default settings move: joint travel on plain moves, and pushes past full reach.

    python -m benchmarks.calm [--moves 1000] [--pushes 100]

A table-top move starts within 0.3 rad a joint of a posture with the hand pointing down, and takes
the hand along a line to a point over the table, turning it about the vertical by up to 90 deg.
Where only one scheme finishes it in the bare Resolver, a preview of the whole cell decides.
Travel is the sum of all joints' motion, beside that under `scheme = "pseudoinverse"`. A push takes
the target outwards until it is 5 to 100 mm past what the arm reaches, and back. A jog holds a
joystick in the same direction, in a preview of the whole cell.
"""

import argparse
import sysconfig
import tempfile
from pathlib import Path

import numpy as np

import ulna
from ulna.kinematics.model import Model
from ulna.master.scenario.loading import parse_scenario
from ulna.trajectory.time_scaling import PATIENCE

ROBOTS = Path(sysconfig.get_path("purelib")) / "cmeel.prefix/share/example-robot-data/robots"
DT = 0.0025
# The file, a posture with the hand pointing down in degrees, and the table's near and far radii
ARMS = {
    "fr3": ("fr3", [0, -45, 0, -135, 0, 90, 45], (0.3, 0.7)),
    "iiwa14": ("iiwa14", [0, 30, 0, -90, 0, 60, 0], (0.4, 0.75)),
    "k1207": ("k1207", [0, -45, 0, -90, 0, -45, 0], (0.5, 1.1)),
    "xarm7": (ROBOTS / "xarm_description/urdf/xarm7.urdf", [0, 0, 0, 70, 0, 70, 0], (0.25, 0.65)),
    "ur5": (ROBOTS / "ur_description/urdf/ur5_robot.urdf", [0, -70, 100, -120, -90, 0], None),
}


def start_of(name: str, model: Model, rng: np.random.Generator) -> np.ndarray:
    return np.radians(ARMS[name][1]) + rng.uniform(-0.3, 0.3, model.n)


def line(start: np.ndarray, shift: np.ndarray, yaw: float, seconds: float) -> np.ndarray:
    """Poses along a cycloid."""
    phase = np.linspace(0, 1, round(seconds / DT) + 1)[1:]
    done = phase - np.sin(2 * np.pi * phase) / (2 * np.pi)
    poses, (c, s) = np.tile(start, (len(done), 1, 1)), (np.cos(yaw * done), np.sin(yaw * done))
    poses[:, 0, :3] = np.outer(c, start[0, :3]) - np.outer(s, start[1, :3])
    poses[:, 1, :3] = np.outer(s, start[0, :3]) + np.outer(c, start[1, :3])
    poses[:, :3, 3] += np.outer(done, shift)
    return poses


def follow(resolver: ulna.Resolver, poses: np.ndarray, settle: float, wait: bool) -> np.ndarray:
    """The joints at each step. With `wait`, the target waits, as in a cell, for a late hand."""
    path, status, patience = [resolver.q.copy()], resolver.raw_status, round(PATIENCE / DT)
    for pose in (*poses, *[poses[-1]] * round(settle / DT)):
        path.append(resolver.step(pose))
        while wait and status["position_error"] > 3e-3:
            if (patience := patience - 1) < 0:
                return np.array(path)
            path.append(resolver.step(pose))
    return np.array(path)


def done_in_a_cell(name: str, q: np.ndarray, goal: np.ndarray, scheme: str) -> bool:
    scenario = parse_scenario(f"""
        [[arm]]
        model = "{ARMS[name][0]}"
        start = {q.tolist()}
        driver = {{ backend = "ideal" }}
        self_collision = false
        redundancy.scheme = "{scheme}"
        [[step]]
        move.pose = {goal.tolist()}
        duration = 5
    """)
    return ulna.run(scenario, preview=True).ok


def table_move(name: str, model: Model, seed: int) -> list[tuple[float, bool]]:
    """The joints' travel, and whether the hand arrived: by default, and by the pseudoinverse."""
    rng = np.random.default_rng(seed)
    q = start_of(name, model, rng)
    start, (near, far) = model.fk(q), ARMS[name][2]
    bearing = np.arctan2(start[1, 3], start[0, 3]) + rng.uniform(-1.2, 1.2)
    radius, height = rng.uniform(near, far), rng.uniform(0.05, 0.6) - 0.3 * (name == "k1207")
    goal = np.array([radius * np.cos(bearing), radius * np.sin(bearing), height])
    poses = line(start, goal - start[:3, 3], rng.uniform(-np.pi / 2, np.pi / 2), 5.0)
    results, schemes = [], ("configuration", "pseudoinverse")
    for scheme in schemes:
        resolver = ulna.Resolver(model, q, DT, redundancy={"scheme": scheme})
        path = follow(resolver, poses, 2.0, wait=True)
        miss = max(resolver.status.position_error, resolver.status.orientation_error)
        results.append((np.abs(np.diff(path, axis=0)).sum(), miss < 1e-4))
    if results[0][1] != results[1][1]:  # a close call, which the cell's own pacing must decide
        done = [done_in_a_cell(name, q, poses[-1], scheme) for scheme in schemes]
        return [(travel, verdict) for (travel, _), verdict in zip(results, done, strict=True)]
    return results


def outwards(name: str, model: Model, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """A start, and a direction within about 45 deg of the line from shoulder to wrist."""
    rng = np.random.default_rng(seed)
    q = start_of(name, model, rng)
    away = (model.fk(q, "wrist") - model.fk(q, "shoulder"))[:3, 3]
    way = away / np.linalg.norm(away) + rng.uniform(-0.5, 0.5, 3)
    return q, way / np.linalg.norm(way)


def push(name: str, model: Model, seed: int) -> float:
    """The most that any joint ends from where it began."""
    (q, way), rng = outwards(name, model, seed), np.random.default_rng([seed, 1])
    start, resolver, reach = model.fk(q), ulna.Resolver(model, q, 0.1), 0.0
    while resolver.status.position_error < 1e-3:
        reach += 0.002
        resolver.step(ulna.pose(reach * way) @ start)
    distance, resolver = reach + rng.uniform(0.005, 0.1), ulna.Resolver(model, q, DT)
    poses = line(start, distance * way, 0.0, distance / rng.uniform(0.05, 0.2))
    follow(resolver, poses, rng.choice([0.0, 1.0]), wait=False)
    return np.abs(follow(resolver, poses[::-1], 3.0, wait=False)[-1] - q).max()


def jog(name: str, model: Model, seed: int, behaviours: str = "") -> tuple[float, float, float]:
    """The hand's greatest distance from its line, how far it went, and how far it came back."""
    q, way = outwards(name, model, seed)
    out, back = (f"x = {x}, y = {y}, z = {z}" for x, y, z in (way, -way))
    scenario = parse_scenario(f"""
        [[arm]]
        model = "{ARMS[name][0]}"
        start = {q.tolist()}
        driver = {{ backend = "ideal" }}
        joystick.script = [{{ at = 0.1, {out} }}, {{ at = 4, {back} }}, {{ at = 4.6 }}]
        [[step]]
        duration = 5
        behaviours = [{{ type = "teleoperation", speed = 0.2, dead_band = 0 }}, {behaviours}]
    """)
    with tempfile.TemporaryDirectory() as folder:
        ulna.run(scenario, preview=True, capture=Path(folder) / "jog.mcap")
        commands = ulna.load_capture(Path(folder) / "jog.mcap")["arm.cmd"]
    path = np.array([model.fk(row)[:3, 3] for row in commands]) - model.fk(q)[:3, 3]
    along = path @ way
    return np.linalg.norm(np.cross(path, way), axis=1).max(), along.max(), along.max() - along[-1]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--moves", type=int, default=1000)
    parser.add_argument("--pushes", type=int, default=100)
    counts, met = parser.parse_args(), True
    for name, (file, _, table) in ARMS.items():
        model, seeds = ulna.load_model(file), range(counts.pushes)
        if table and counts.moves:
            moves = np.array([table_move(name, model, seed) for seed in range(counts.moves)])
            (travel, done), (needed, possible) = moves.transpose(1, 2, 0)
            over, lost = (travel > 1.5 * needed + 0.2).sum(), (done < possible).sum()
            print(
                f"{name}: travel is at most {(travel / needed).max():.2f} of the pseudoinverse's;"
                f" {over} moves over the bound, and {lost} of its {possible.sum():.0f} not done"
            )
            met &= not over and not lost
        if seeds:
            changes = np.degrees([push(name, model, seed) for seed in seeds])
            stray = 1000 * max(jog(name, model, seed)[0] for seed in seeds)
            print(
                f"{name}: after a push the joints are back within {changes.max():.1f} deg"
                f" (median {np.median(changes):.2f}); a jog strays by at most {stray:.2f} mm"
            )
            met &= changes.max() < 5 and stray < 2
    print("met" if met else "MISSED")
    return 0 if met else 1


if __name__ == "__main__":
    raise SystemExit(main())
