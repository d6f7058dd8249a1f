"""The files of times, input functions and regions that people write for a fit."""

import numpy as np
import pytest

import cupyrecon as cr
from cupyrecon.io.fit_lists import read_input_function, read_list
from cupyrecon.io.region_files import read_regions
from cupyrecon.io.writers.series import Series
from cupyrecon.mri.placement import Placement

SERIES = Series.of([(np.zeros((1, 4, 5)), Placement())])


@pytest.fixture
def written(tmp_path):
    def write(text):
        (tmp_path / "list.csv").write_text(text, "utf-8")
        return str(tmp_path / "list.csv")

    return write


@pytest.mark.parametrize(
    "text",
    [
        "0.1\n0.25\n2\n",
        "0.1, 0.25, 2",
        "0,1;0,25;2",
        "TI (ms)\n100\n250\n2000",
        "inversion times in ms\n100 250 2000",
        "# The patient's times (from the console)\n0.1\n0.25\n2",
        "frame,ti_ms\n0,100\n1,250\n2,2000",
        "ti;Remarks\n0,1;first, of three\n0,25;\n2;last",
        "n;time\n-;ms\n1;100\n2;250\n3;2000",
    ],
)
def test_times(written, text):
    np.testing.assert_allclose(read_list("times", written(text)), [0.1, 0.25, 2])


def test_lists_on_the_command_line_and_other_units(written):
    np.testing.assert_array_equal(read_list("flip_angles", "2,15"), [2, 15])
    np.testing.assert_array_equal(read_list("tr", "0,005"), [0.005])
    np.testing.assert_array_equal(read_list("times", "0.5 " * 200), [0.5] * 200)
    np.testing.assert_allclose(read_list("venc", written("venc (cm/s)\n150")), [1.5])
    with pytest.raises(cr.InputError, match="2 columns"):
        read_list("times", written("1,0.1\n2,0.2\n3,0.3"))
    assert read_list("times", written("frame time (s)\n0\n1\n2")).tolist() == [0, 1, 2]
    with pytest.raises(cr.InputError, match="counts its rows"):
        read_list("times", written("frame,TI (ms)\n1,\n2,\n3,"))
    with pytest.raises(cr.InputError, match="no concentration"):
        read_input_function(written("time (s),plasma\n0,\n20,\n40,"))


@pytest.mark.parametrize(
    ("text", "haematocrit"),
    [
        ("0 0\n30 4\n60 1.5", None),
        ("0,30,60\n0,4,1.5", None),
        ("Cb (mM),time (min)\n0,0\n4,0.5\n1.5,1", 0.42),
        ("frame,t,plasma (µM)\n1,0,0\n2,30,4000\n3,60,1500", None),
    ],
)
def test_input_functions(written, text, haematocrit):
    found = read_input_function(written(text))
    np.testing.assert_allclose([found["aif_times"], found["aif"]], [[0, 30, 60], [0, 4, 1.5]])
    assert found.get("haematocrit") == haematocrit


def test_regions_as_discs_or_as_labels(written):
    discs = read_regions(
        written("My study\nName,X,Y,Radius (px)\na,0,4,0\nb,2,2,1\na,3,0,0"), SERIES
    )[0]
    assert np.argwhere(discs["a"][0]).tolist() == [[0, 4], [3, 0]]
    assert discs["b"].sum() == 5
    labels = read_regions(written("0 0 0 0 2\n" * 4), SERIES)[0]
    assert labels[0, :, 4].tolist() == [2] * 4


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("name,x,y,radius\na,4,0,1", "line 2: x 4"),
        ("name,x,y,radius\na,1,,1", "has no y"),
        ("name,x,y,radius\na,1,1,3 mm", "must be a number"),
        ("name,x,y,radius\na,1,1,1,5", "under no column"),
        ('name,x,y,radius\n"a,1,1,1\nb,1,1,1', "quote"),
        ("name,x,y,radius,depth\na,1,1,1,1", "'depth'"),
        ("name,x,y,radius\n", "no region"),
        ("1 0\n0 1", "grid is .4, 5"),
    ],
)
def test_faulty_regions(written, text, words):
    with pytest.raises(cr.InputError, match=words):
        read_regions(written(text), SERIES)
