"""Self-collisions that Ulna misses, and its false alarms, on vendors' arms.

    python -m benchmarks.self_collision [--postures 1000] [ARM ...]

The arms are from example-robot-data. The truth is Pinocchio with coal on their collision meshes,
with the joints off the chain at zero, in postures drawn evenly within the joints' limits. It checks
every pair of shapes but those on the same or successive joints, those that collide in over 95% of
the postures and, where Ulna is given an SRDF, those that it disables. False alarms are a share of
all the postures that are free.
"""

import argparse
import sysconfig
from pathlib import Path
from typing import Any

import numpy as np
import pinocchio

from ulna import load_model
from ulna.collision.geometry import nearest_pair
from ulna.kinematics.model import Model

ROBOTS = Path(sysconfig.get_path("purelib"), "cmeel.prefix/share/example-robot-data/robots")
ARMS = {  # URDF, tip, SRDF
    "panda": ("panda_description/urdf/panda.urdf", "panda_hand_tcp", None),
    "panda+srdf": (
        "panda_description/urdf/panda.urdf",
        "panda_hand_tcp",
        "panda_description/srdf/panda.srdf",
    ),
    "ur3": ("ur_description/urdf/ur3_robot.urdf", "tool0", None),
    "ur5": ("ur_description/urdf/ur5_robot.urdf", "tool0", None),
    "ur10": ("ur_description/urdf/ur10_robot.urdf", "tool0", None),
    "xarm7": ("xarm_description/urdf/xarm7.urdf", "link_eef", None),
    "kinova": ("kinova_description/robots/kinova.urdf", "j2s6s200_end_effector", None),
    "z1": ("z1_description/urdf/z1.urdf", "link06", None),
    "so101": ("so_arm_description/urdf/so101.urdf", "gripper_link", None),
    "baxter+srdf": (
        "baxter_description/urdf/baxter.urdf",
        "left_gripper",
        "baxter_description/srdf/baxter_manipulation.srdf",
    ),
}


def by_meshes(model: Model, urdf: Path, srdf: Path | None, postures: Any) -> Any:
    """For each posture, whether the robot collides with itself."""
    whole = pinocchio.buildModelFromUrdf(str(urdf))
    folders = [str(ROBOTS.parents[1]), str(urdf.parent)]
    shapes = pinocchio.buildGeomFromUrdf(
        whole, str(urdf), pinocchio.COLLISION, package_dirs=folders
    )
    names = [joint.name for joint in model.joints]
    aside = [j for j in range(1, whole.njoints) if whole.names[j] not in names]
    robot, shapes = pinocchio.buildReducedModel(whole, shapes, aside, pinocchio.neutral(whole))
    joints = [shape.parentJoint for shape in shapes.geometryObjects]
    for a, b in np.argwhere(np.subtract.outer(joints, joints) > 1).tolist():
        shapes.addCollisionPair(pinocchio.CollisionPair(b, a))
    if srdf:
        pinocchio.removeCollisionPairs(robot, shapes, str(srdf))
    data, found, rows = robot.createData(), pinocchio.GeometryData(shapes), []
    for q in postures:
        full = pinocchio.integrate(robot, pinocchio.neutral(robot), q)
        pinocchio.computeCollisions(robot, data, shapes, found, full, False)
        rows.append([result.isCollision() for result in found.collisionResults])
    hits = np.array(rows)
    return hits[:, hits.mean(axis=0) <= 0.95].any(axis=1)


def compare(arm: str, count: int) -> tuple[Any, Any]:
    """For `count` random postures: which collide by the meshes, and which by Ulna."""
    file, tip, pairs = ARMS[arm]
    urdf, srdf = ROBOTS / file, ROBOTS / pairs if pairs else None
    model = load_model(urdf, tip=tip, srdf=srdf or False)
    low, high = np.nan_to_num([model.lower, model.upper], neginf=-np.pi, posinf=np.pi)
    postures = np.random.default_rng(1).uniform(low, high, (count, model.n))
    gaps = [nearest_pair(model.geometry, model.placed(q)["link"], 0.01)[0] for q in postures]
    return by_meshes(model, urdf, srdf, postures), np.array(gaps) <= 0.0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("arms", nargs="*", default=list(ARMS), help=", ".join(ARMS))
    parser.add_argument("--postures", type=int, default=1000)
    options = parser.parse_args()
    print("| arm | postures that collide | missed | false alarms |\n| --- | --- | --- | --- |")
    for arm in options.arms:
        true, ours = compare(arm, options.postures)
        missed, alarms = (true & ~ours).sum(), ours[~true].mean()
        print(f"| {arm} | {true.sum()} | {missed} | {alarms:.1%} |", flush=True)


if __name__ == "__main__":
    main()
