"""Concave meshes, as k x 3 x 3 triangles."""

import numpy as np
import trimesh


def blocks(filled, xs, ys, zs):
    """The surface of the `filled` cells of a grid with those boundaries."""
    filled, grid, triangles = np.pad(filled, 1), (xs, ys, zs), []
    for cell in np.argwhere(filled):
        low, high = ([axis[i - k] for axis, i in zip(grid, cell, strict=True)] for k in (1, 0))
        box = trimesh.creation.box(bounds=[low, high])
        open_side = ~filled[tuple((cell + box.face_normals.round().astype(int)).T)]
        triangles.append(box.triangles[open_side].round(9))
    return np.concatenate(triangles)


def bin_():
    filled = np.ones((3, 3, 2), bool)
    filled[1, 1, 1] = False
    return blocks(filled, (0, 0.01, 0.39, 0.4), (0, 0.01, 0.29, 0.3), (0, 0.01, 0.2))


def shelf():
    filled = np.ones((2, 3, 7), bool)
    filled[0, 1, 1::2] = False
    heights = (0, 0.02, 0.3, 0.32, 0.6, 0.62, 0.9, 0.92)
    return blocks(filled, (0, 0.3, 0.31), (0, 0.02, 0.78, 0.8), heights)


def bracket():
    filled = np.array([[[1, 1]], [[1, 0]]], bool)
    return blocks(filled, (0, 0.005, 0.1), (0, 0.05), (0, 0.005, 0.08))


def lidless_box():
    """A sheet, with no thickness."""
    box = trimesh.creation.box(bounds=[(0, 0, 0), (0.4, 0.3, 0.3)])
    return np.array(box.triangles[box.face_normals[:, 2] < 0.5])


def tube():
    return np.array(trimesh.creation.annulus(0.04, 0.05, 0.3, sections=48).triangles)


def bowl():
    angles = np.linspace(0, np.pi / 2, 12)
    arc = np.column_stack([np.sin(angles), -np.cos(angles)])
    return np.array(
        trimesh.creation.revolve([*0.1 * arc, *0.095 * arc[::-1]], sections=32).triangles
    )
