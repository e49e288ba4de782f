"""The arm angle: how far the elbow has swung about the line from shoulder to wrist.

S, E and W are the shoulder, the elbow and the wrist (m), and V is the unit reference direction.
With w = W - S, e = E - S, u = w/|w|, p = e - u(u.e) and l = V - u(u.V), the angle (rad) is:

    psi   = atan2(u.(V x p), V.p)
    J_psi = n'J_E + ((u.V) m - (u.e) n)' J_W / |w|,   n = (u x p)/|p|^2,  m = (u x l)/|l|^2

J_E and J_W are the Jacobians of e and w. The angle is undefined where p vanishes (the arm is
straight) or l does (the wrist is in line with V).
"""

import math
from typing import Any

from ulna.common.jit import Record, inline, kernel
from ulna.common.spatial import Vec, add, cross, dot, norm, scale, sub, vec
from ulna.kinematics.chain import ELBOW, SHOULDER, WRIST, add_gradient, link_point

_TINY = 1e-18


@inline
def landmark(chain: Record, frames: Record, which: int) -> Vec:
    return link_point(frames, chain.landmark_link[which], vec(chain.landmark[which]))


@kernel
def arm_angle(chain: Record, frames: Record, row: Any) -> tuple[float, float, float]:
    """Return psi, |p| and |l|, and write J_psi to `row`. Trust psi only while both are large."""
    shoulder = landmark(chain, frames, SHOULDER)
    elbow = landmark(chain, frames, ELBOW)
    wrist = landmark(chain, frames, WRIST)
    v, e, w = vec(chain.reference), sub(elbow, shoulder), sub(wrist, shoulder)
    reach = norm(w) + _TINY
    u = scale(w, 1.0 / reach)
    p = sub(e, scale(u, dot(u, e)))
    lean = sub(v, scale(u, dot(u, v)))

    by_elbow = scale(cross(u, p), 1.0 / (dot(p, p) + _TINY))
    m = scale(cross(u, lean), 1.0 / (dot(lean, lean) + _TINY))
    by_wrist = scale(sub(scale(m, dot(u, v)), scale(by_elbow, dot(u, e))), 1.0 / reach)
    by_shoulder = scale(add(by_elbow, by_wrist), -1.0)
    for j in range(chain.joints):
        row[j] = 0.0
    add_gradient(chain, frames, chain.landmark_link[SHOULDER], shoulder, by_shoulder, row)
    add_gradient(chain, frames, chain.landmark_link[ELBOW], elbow, by_elbow, row)
    add_gradient(chain, frames, chain.landmark_link[WRIST], wrist, by_wrist, row)
    return math.atan2(dot(u, cross(v, p)), dot(v, p)), norm(p), norm(lean)
