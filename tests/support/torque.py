"""Scenarios of an arm in torque mode."""

import numpy as np

from ulna.master.scenario.loading import load_scenario

TIP = np.array([0.306891, 0.0, 0.590282])  # of the FR3 at home


def cell(*lines, model="fr3", driver="", mode="torque"):
    head = f'version = 1\n[[arm]]\nmodel = "{model}"\ndriver = {{ mode = "{mode}", {driver} }}'
    return "\n".join([head.replace(",  }", " }"), *lines, ""])


def softened(example, *lines, driver=""):
    """An example with every arm in torque mode."""
    added = "\n".join([cell(driver=driver).splitlines()[-1], *lines])
    return load_scenario(example).text.replace("[[arm]]", f"[[arm]]\n{added}")


def pushes(*each, more=""):
    return f"sim = {{ {more} pushes = [{', '.join(f'{{ {push} }}' for push in each)}] }}"


def step(*lines):
    return "\n".join(["[[step]]", *lines])


def hand(run, time=None, arm="arm"):
    path = run[f"{arm}.hand"][:, :3]
    return path if time is None else path[min(run.t.searchsorted(time), len(path) - 1)]


def hand_speed(run):
    return np.linalg.norm(np.diff(hand(run), axis=0), axis=1) / np.diff(run.t)


def worst_error(run, arm="arm"):
    return np.nanmax(np.linalg.norm(run.tracking_error(arm).position, axis=1))
