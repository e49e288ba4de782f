"""Whether `peg-in-hole` gets in from each of 16 directions, how soon, and with what force.

    python -m benchmarks.peg_in_hole

The example is previewed with its 2 mm miss turned in steps of 22.5 deg, so the figures are the same
on any machine. The peg is in when its end is within 0.5 mm of the hole's floor. The time is the
whole run's, and the force is the greater of the wrist sensor's peak and the simulator's own.
"""

import math
import tempfile
from pathlib import Path

import numpy as np

import ulna
from ulna import examples
from ulna.master.scenario.loading import parse_scenario

DIRECTIONS, MOST_TIME, MOST_FORCE = 16, 15.0, 30.0


def attempt(angle, folder):
    """The gap to the floor in m, the time in s, and the greatest force in N."""
    miss = f"[{2 * math.cos(angle):.6f}, {2 * math.sin(angle):.6f}, 0]"
    text = examples.find("peg-in-hole").read_text().replace("[2, 0, 0]", miss)
    scenario, path = parse_scenario(text + "[capture]\nrate = 400\n"), Path(folder) / "peg.mcap"
    summary = ulna.run(scenario, preview=True, capture=path, overwrite=True)
    capture, hole = ulna.load_capture(path), scenario.obstacles[0]
    floor = hole.center[2] - hole.size[2] / 2 + hole.thickness
    sensed = np.nanmax(np.linalg.norm(capture["arm.wrench"][:, :3], axis=1))
    force = max(sensed, *(contact["force"] for contact in summary.contacts))
    return capture["arm.hand_z"][-1] - floor if summary.ok else math.inf, capture.t[-1], force


def main():
    print("direction   gap mm   time s   force N")
    passed = 0
    with tempfile.TemporaryDirectory() as folder:
        for angle in np.linspace(0, math.tau, DIRECTIONS, endpoint=False):
            gap, time, force = attempt(angle, folder)
            passed += gap < 5e-4 and time < MOST_TIME and force < MOST_FORCE
            print(f"{math.degrees(angle):9.1f}{1e3 * gap:9.2f}{time:9.1f}{force:10.1f}", flush=True)
    print(f"{passed} of {DIRECTIONS} in, within {MOST_TIME:g} s and {MOST_FORCE:g} N")


if __name__ == "__main__":
    main()
