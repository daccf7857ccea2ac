import re
from pathlib import Path

import numpy as np
import pytest

from torchrecon.io import read

CLEAN = "time (s),Zelle ä,b\n0.0,1.5,-2.25\n0.5,,3\n1.0,0.125,4.5\n1.5,2,1e-3\n"
COMMAS = CLEAN.replace(",", ";").replace(".", ",")
SAVED = {
    "clean": CLEAN.encode(),
    "utf-16 and tabs": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "windows, german": COMMAS.encode("cp1252"),
    "title and empty rows": ("Run 3, left\n\n" + CLEAN.replace("\n", "\n,,\n")).encode("utf-8-sig"),
    "declared separator": ("sep=;\n" + COMMAS.replace("\n", ";\n")).encode(),
    "quoted": "\n".join(
        '"' + line.replace(";", '","') + '"' for line in COMMAS.splitlines()
    ).encode(),
    "notes and units": CLEAN.replace("\n", ",ok\n").replace("b,ok", "b,note\n-,-,-,-").encode(),
    "units in the cells": re.sub(r"\n([\d.]+),", r"\n\1 s,", CLEAN.replace(" (s)", "")).encode(),
    "a row of units": CLEAN.replace(" (s)", "").replace("b\n", "b\nsec,V,V\n").encode(),
    "row numbers": ("frame," + CLEAN).replace("\n", "\n{},", 4).format(1, 2, 3, 4).encode(),
    "typeset minus": CLEAN.replace("-2", "−2").replace(",,", ",NA,").encode(),
}


@pytest.mark.parametrize("way", SAVED)
def test_any_way_of_saving_gives_one_result(way):
    Path("a.csv").write_bytes(SAVED[way])
    recording = read("a.csv")
    np.testing.assert_array_equal(
        recording.data, [[1.5, -2.25], [np.nan, 3], [0.125, 4.5], [2, 1e-3]]
    )
    assert (recording.names, recording.spacing, recording.units) == (
        ("Zelle ä", "b"),
        {"T": 0.5},
        {"T": "s"},
    )
    assert read("a.csv", "b").data.shape == (4,)


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("1,5\n0,05\n2,25\n", [1.5, 0.05, 2.25]),
        ("0,7\n1,9\n2,4\n", [7, 9, 4]),
        ("# t  v\n0  1,5\n1  2,5\n2  0,5\n", [1.5, 2.5, 0.5]),
        (",a\n0,2.5\n1,3\n2,1\n", [2.5, 3, 1]),
    ],
)
def test_one_trace(text, values):
    Path("a.txt").write_text(text)
    assert read("a.txt").data.tolist() == values


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("3,25\n7,5\n1,75\n", "decimal comma"),
        ("a;b\n1,234;2\n5,678;3\n", "thousands"),
        (CLEAN.replace("4.5", "4.5x"), "line 4"),
        (CLEAN[:-8], "truncated"),
        (CLEAN.replace("-2.25", "#VALUE!"), "line 2"),
        (CLEAN.replace("1.5,2", "9,2"), "uneven"),
        ("a,b\n", "no row of numbers"),
    ],
)
def test_what_is_unclear_is_refused(text, cause):
    Path("a.csv").write_text(text, encoding="utf-8")
    with pytest.raises(ValueError, match=cause):
        read("a.csv")


def save(header, *columns, formats="%.5f"):
    np.savetxt("a.csv", np.column_stack(columns), formats, ",", header=header, comments="")


TRACE = np.random.default_rng(0).normal(1, 0.1, 400)


@pytest.mark.parametrize("name", ["Sample 1", "S1", "T cell", "frame mean", "index finger"])
def test_a_trace_with_a_timely_name_is_a_trace(name):
    save(f"time,{name},b", np.arange(400) / 20, np.r_[TRACE[:9], np.nan, TRACE[10:]], TRACE)
    assert read("a.csv").names == (name, "b")


@pytest.mark.parametrize("rate", [7.5, 15.49, 30, 60.06, 150])
def test_rounded_times_give_the_rate(rate):
    save("time,a", 3 + np.arange(400) / rate, TRACE, formats=["%.2f", "%.5f"])
    assert read("a.csv").spacing["T"] == pytest.approx(1 / rate, rel=2e-4)


@pytest.mark.parametrize("name", ["time", "Elapsed (s)", "x", "", "frame"])
@pytest.mark.parametrize("step", [1, 1 / 30])
def test_a_lost_sample_is_refused_under_any_name(name, step):
    save(f"{name},a", np.delete(np.arange(401), 200) * step, TRACE)
    with pytest.raises(ValueError, match="uneven"):
        read("a.csv")


def test_times_win_over_row_numbers_and_unread_ones_are_named():
    save("frame,time [ms],a", np.arange(400), 500 + np.arange(400), TRACE)
    assert (read("a.csv").units, read("a.csv").origin) == ({"T": "ms"}, {"T": 500})
    Path("a.csv").write_text("date,a\n" + "".join(f"{n} May,{n % 3}\n" for n in range(1, 9)))
    assert "'date'" in read("a.csv").notes[0]


@pytest.mark.parametrize(
    ("head", "names"),
    [
        ("#,a,b,c", "a b c"),
        (" , C0, C1, C2\nTime(s)/Cell Status, accepted, rejected, accepted", "C0 C1 C2"),
        ("Rate,20,Gain,2\nt,a,b,c", "a b c"),
        (",3,7,12", "3 7 12"),
    ],
)
def test_the_row_of_names_is_found(head, names):
    save(head, np.arange(400), TRACE, TRACE, TRACE, formats="%g")
    assert read("a.csv").names == tuple(names.split())


def test_what_pandas_writes_for_nan_and_a_clock_at_midnight():
    Path("a.csv").write_text('a\n1.5\n""\n2.5\n')
    np.testing.assert_array_equal(read("a.csv").data, [1.5, np.nan, 2.5])
    Path("a.csv").write_text("a,b\n1.5,2\n,\n2.5,1\n0.5,7\n")
    assert "1 empty" in read("a.csv").notes[0]
    Path("a.csv").write_text("time,a\n23:59:58,1\n23:59:59,3\n00:00:00,2\n00:00:01,5\n")
    assert read("a.csv").spacing == {"T": 1}
