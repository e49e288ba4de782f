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


def positions(read, content):
    return read(content, Units(), np.eye(4))[:, :3, 3]


@pytest.mark.parametrize("names", ["rot_x,rot_y,rot_z", "alpha,beta,gamma", "ox,oy,oz", "a,b,t"])
def test_a_held_orientation_names_the_ignored_columns(read, names):
    content, listed = f"x,y,z,{names},unused\n0.4,0,0.5,3.14,0,1\n", names.replace(",", ", ")
    with pytest.warns(UserWarning, match=rf"p.csv: No orientation .*ignored: {listed}\. Name"):
        assert np.allclose(positions(read, content), [(0.4, 0, 0.5)])
    with pytest.raises(ulna.InputError, match=f"no orientations.*ignored: {listed}"):
        read(content)


@pytest.mark.parametrize("separator", ";\t")
@pytest.mark.parametrize("number", ["1.200", "1,200", "-1.000"])
def test_a_number_that_can_be_read_two_ways_is_refused(read, separator, number):
    content = f"x (mm);y;z\n400;100;950\n400;200;{number}\n".replace(";", separator)
    with pytest.raises(ulna.InputError, match=f"line 3, column z: '{number}' can be read two ways"):
        positions(read, content)


@pytest.mark.parametrize(
    ("content", "z"),
    [
        ("x;y;z\n1;0;1.200", 1.2),
        ("x;y;z\n1;0;1,200", 1.2),
        ("x (mm),y,z\n400,0,1.200", 0.0012),
        ("x (mm);y;z\n400,5;0;1,200", 0.0012),
        ("x (mm);y;z\n1400;0;1.234", 0.001234),
        ("x (mm);y;z\n400;0;12.345", 0.012345),
        ("x (mm);y;z\n400.000;5.000;300.000", 0.3),
        ("x (mm);y;z\n1.400,5;0;1.200", 1.2),
        ("x (mm);y;z\n400;0;1 200", 1.2),
    ],
)
def test_a_number_that_its_file_explains_is_read(read, content, z):
    assert positions(read, content)[0, 2] == pytest.approx(z)


SHEET = "name,x,y,z,roll,pitch,yaw\na,0.4,0,0.5,3,0,0\nb,0.4,0.1,0.6,3,0,0\nc,0.5,0.1,0.5,3,0,0\n"


@pytest.mark.parametrize(
    "rows",
    [
        "Total,1.3,0.2,1.6,9,0,0",
        "Grand total:,1.3",
        ",Summe,0.2,1.6",
        "Average,0.43,0.07,0.53,3,0,0",
        ",1.3,0.2,1.6,9,0,0",
        "Yhteensä,1.3,0.2,1.6,9,0,0",
        "Min,0.4,0,0.5,3,0,0\nMax,0.5,0.1,0.6,3,0,0",
    ],
)
def test_totals_are_no_poses(read, rows):
    with pytest.warns(UserWarning, match="Skipped as totals, not poses: line 5"):
        assert np.array_equal(read(SHEET + rows), read(SHEET))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "content",
    [
        SHEET + "max,0.7,0,0.5,3,0,0",
        SHEET + "total reach,0.8,0,0.5,3,0,0",
        "x,y,z\n0.1,0,0\n0,0.1,0\n-0.1,-0.1,0\n0,0,0",
    ],
)
def test_poses_that_resemble_totals_are_kept_without_a_word(read, content):
    assert len(positions(read, content)) == 4
