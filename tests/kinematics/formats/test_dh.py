"""DH tables, and `ulna describe`."""

import json

import numpy as np
import pytest
from support.models import postures
from support.runs import cli

from ulna import InputError, load_model

ROWS = [(30, 100, 200, 10), (-90, 50, 0, -40), (45, 0, 300, 0), (90, 80, 20, 90), (0, 10, 50, 0)]
SLIDING = 2


def table(convention):
    text = f'convention = "{convention}"\n[units]\nlength = "mm"\nangle = "deg"\n'
    for i, (alpha, a, d, theta) in enumerate(ROWS):
        text += f"[[joint]]\nalpha = {alpha}\na = {a}\nd = {d}\ntheta = {theta}\n"
        text += 'type = "prismatic"\nrange = [0, 400]\nvelocity = 100\n' * (i == SLIDING)
    return text + "mass = 2\ncom = [10, 20, 30]\n"


def textbook(convention, alpha, a, d, theta):
    ca, sa, c, s = np.cos(alpha), np.sin(alpha), np.cos(theta), np.sin(theta)
    if convention == "standard":
        rows = [[c, -s * ca, s * sa, a * c], [s, c * ca, -c * sa, a * s], [0, sa, ca, d]]
    else:
        rows = [[c, -s, 0, a], [s * ca, c * ca, -sa, -d * sa], [s * sa, c * sa, ca, d * ca]]
    return np.array([*rows, [0, 0, 0, 1]])


@pytest.mark.parametrize("convention", ["standard", "modified"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_both_conventions_match_the_textbook(tmp_path, convention, encoding):
    (tmp_path / "arm.toml").write_text(table(convention), encoding)
    model = load_model("arm.toml", folder=tmp_path)
    assert (model.upper[SLIDING], model.max_velocity[SLIDING]) == pytest.approx((0.4, 0.1))
    for q in postures(model, 3):
        expected = np.eye(4)
        for i, (alpha, a, d, theta) in enumerate(ROWS):
            d, theta = d / 1e3 + q[i] * (i == SLIDING), np.radians(theta) + q[i] * (i != SLIDING)
            expected = expected @ textbook(convention, np.radians(alpha), a / 1e3, d, theta)
            np.testing.assert_allclose(model.fk(q, f"link{i + 1}"), expected, atol=1e-12)
        np.testing.assert_allclose(model.fk(q), expected, atol=1e-12)
        com = model.link_poses(q)[-1] @ (*model.links[-1].com, 1)
        np.testing.assert_allclose(com, expected @ (0.01, 0.02, 0.03, 1), atol=1e-12)
    for guess in ("velocity", "acceleration", "shape", "mass", "inertia"):
        assert guess in " ".join(model.notes)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('convention = "standard"', "", "convention: is missing"),
        ("convention", "version = 2\nnovelty = 1\nconvention", "Upgrade Ulna"),
        ("alpha = 45", "alfa = 45", r"joint\[3\].alfa: unknown key. Did you mean 'alpha'"),
        ("[0, 400]", "[400, 0]", r"joint\[3\].range: is empty"),
        ("range = [0, 400]", "", "prismatic joint needs"),
        ('angle = "deg"', "", "in degrees"),
        ("mass = 2", "mass = -2", "mass: -2 is out of range"),
        ("convention", "home = [0, 0, 500, 0, 0]\nconvention", "home: is outside"),
        ("convention", "elbow = 9\nconvention", "elbow: there is no link '9'"),
    ],
)
def test_a_bad_table_names_the_file_and_the_key(tmp_path, old, new, words):
    (file := tmp_path / "arm.toml").write_text(table("standard").replace(old, new))
    with pytest.raises(InputError, match=words) as caught:
        load_model(file)
    assert caught.value.file == str(file)


def test_landmarks_can_be_overridden():
    model = load_model("k1207", shoulder="Link2", elbow="joint3", wrist=6, reference=(2, 0, 0))
    assert [frame.link for frame in (model.shoulder, model.elbow, model.wrist)] == [2, 3, 6]
    assert model.reference == (1, 0, 0)


def test_describe():
    def describe(*words):
        return cli("describe", *words)

    shown = describe("iiwa14").stdout
    assert "7 joints, 1 spare" in shown and "-175" in shown and "Assumed" in shown
    assert json.loads(describe("fr3", "--json").stdout)["joints"][5]["lower"] == 0.5445
    missing = describe("iiwa")
    assert missing.returncode == 2 and "Did you mean 'iiwa14'?" in missing.stderr


def test_a_guessed_code_page_is_reported(tmp_path):
    text = 'name = "Щит"\nconvention = "modified"\n[[joint]]\nd = 1\n'
    for encoding, guessed in (("utf-8", False), ("utf-16", False), ("cp1251", True)):
        (tmp_path / "arm.toml").write_text(text, encoding)
        model = load_model(tmp_path / "arm.toml")
        assert ("not UTF-8" in model.notes[-1]) == guessed == (model.name != "Щит")
