import numpy as np
import pytest

import ulna
from ulna.common.schema import Units

POSES = [
    ulna.pose((1.2005, -0.1, 0.45), np.radians((180, 0, 0))),
    ulna.pose((0.41, 0.0505, 0.5), np.radians((0, 0, 90))),
]
PLAIN = "x (mm),y (mm),z (mm),roll (deg),pitch (deg),yaw (deg)\n"
PLAIN += "1200.5,-100,450,180,0,0\n410,50.5,500,0,0,90\n"


@pytest.fixture
def read(tmp_path):
    def read(content, *arguments):
        (tmp_path / "p.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return ulna.read_path(tmp_path / "p.csv", *arguments)

    return read


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
        PLAIN.replace(",", "\t").encode("utf-16"),
        PLAIN.replace(",", " "),
        PLAIN.upper().replace("-", "\u2212"),
        f"```csv\n{PLAIN}```\n",
        PLAIN.replace("410", "# 1,2,3,4,5,6\n\n410"),
        PLAIN.replace("1200.5", '"1,200.5"'),
        "Schweißnaht 4;;\n\nNr;X [mm];Y [mm];Z [mm];Roll [°];Pitch [°];Yaw [°]\n"
        "1;1.200,5;-100;450;180;0;0\n2;410;50,5;500;0;0;90\n;;;;\n".encode("cp1252"),
        "x,y,z,roll,pitch,yaw\ncm,cm,cm,deg,deg,deg\n120.05,-10,45,180,0,0\n41,5.05,50,0,0,90",
        "t,qw,qx,qy,qz,z,y,x\n0,0,1,0,0,.45,-.1,1.2005\n1,0.707,0,0,0.707,.5,5.05e-2,.41",
        "1.2005,-0.1,0.45,3.14159265359,0,0\n0.41,0.0505,0.5,0,0,1.57079632679",
    ],
)
def test_paths_as_people_save_them(read, content):
    assert np.allclose(read(content), POSES, atol=1e-9)


def test_bare_columns_take_the_callers_units_and_orientation(read):
    poses = read("x,y,z\n1200.5,-100,450\n", Units(length=0.001), POSES[0])
    assert np.allclose(poses, POSES[:1])


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (PLAIN.replace("410", "#N/A"), "line 3, column x: cannot read '#n/a'"),
        (PLAIN.replace("410", "#DIV/0!"), "line 3, column x"),
        (PLAIN.replace("50.5", ""), "line 3, column y: is empty"),
        (PLAIN.replace("50.5", "50,5"), "line 3: has 7 values for 6 columns"),
        (PLAIN.replace("(mm)", "(furlong)"), "not a unit of length"),
        (PLAIN.replace(" (deg)", ""), "If they are degrees"),
        ("x,y,z,a,b,c\n1,2,3,4,5,6", "could mean several things"),
        ("x,y,z,qw,qx,qy,qz\n1,2,3,2,0,0,0", "line 2: the quaternion has length 2"),
        ("x,y,z\n1,2,3", "no orientations"),
        ("", "has no poses"),
    ],
)
def test_a_bad_file_is_refused_with_its_place(read, content, words):
    with pytest.raises(ulna.InputError, match=f"p.csv: .*{words}"):
        read(content)
