from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from scorestab.data.reading.archive import Archive
from scorestab.data.reading.settings import Reading

X, T = np.arange(12) / 12, np.arange(7) * 0.25
U = np.round(np.sin(2 * np.pi * (X - T[:, None] / 3) + 1), 5)
LONG = pd.DataFrame({"t": T.repeat(12), "x": np.tile(X, 7), "u": U.ravel()})


def read(source, **options):
    archive = Archive(str(source), Reading(**options))
    return archive, archive.read(0, range(archive.frames))[:, 0]


@settings(max_examples=150, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,", "|.", ",,"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252", "utf-16-le"]),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.sampled_from(["", "# données, été 2026\n", "Run 12; 20 °C\n\n", "sep=;\n", "84\n"]),
    table=st.sampled_from(["long", "shuffled", "wide", "matrix"]),
    tail=st.sampled_from(["", "\n\n", "# end\n"]),
)
def test_a_table_reads_alike_however_it_was_saved(marks, encoding, end, title, table, tail):
    frame, options = {
        "long": (LONG, {"index": False}),
        "shuffled": (LONG[["u", "x", "t"]].sample(frac=1, random_state=0), {"index": False}),
        "wide": (pd.DataFrame(U, pd.Index(T, name="t"), X), {}),
        "matrix": (pd.DataFrame(U), {"index": False, "header": False}),
    }[table]
    body = frame.to_csv(sep=marks[0], decimal=marks[1], lineterminator="\n", **options)
    name = f"{abs(hash((marks, encoding, end, title, table, tail)))}.csv"
    Path(name).write_bytes((title + body + tail).replace("\n", end).encode(encoding))
    archive, u = read(name, axes="t,x" if table == "matrix" else None)
    np.testing.assert_allclose(u, U)
    if table != "matrix":
        np.testing.assert_allclose(archive.times, T)
        assert archive.grid.length == (1,)


@pytest.mark.parametrize("header", ["x u", "x [m]  u [m/s]", ""])
def test_a_table_for_each_step(header):
    Path("d").mkdir()
    Path("d/README.txt").write_text("Velocities.")
    for n, t in enumerate(T):
        lines = f"time = {1000 * t} ms\n{header}".strip()
        np.savetxt(f"d/u_{9 - n}.dat", np.c_[X, U[n]], header=lines)
    archive, u = read("d")
    np.testing.assert_allclose(u, U)
    np.testing.assert_allclose(archive.times, T)
    assert archive.grid.length == (1,)


def test_fortrans_exponents_and_pandas_labels():
    Path("f").write_text(" 1.5D+00  -2.0d-01\n 1.0-100   3.0E0\n 4.0 5.0\n")
    np.testing.assert_allclose(read("f", axes="t,x")[1], [[1.5, -0.2], [1e-100, 3], [4, 5]])
    for index in (True, False):
        pd.DataFrame(U).to_csv(f"{index}.csv", index=index)
        np.testing.assert_allclose(read(f"{index}.csv", axes="t,x")[1], U)


def test_columns_with_no_header_that_form_a_lattice(refusal):
    np.savetxt("f", LONG)
    assert "could be t,x or x,t" in refusal("inspect f")
    archive, u = read("f", axes="t,x")
    np.testing.assert_allclose(u, U)
    np.testing.assert_allclose(archive.times, T)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1,5\n2,25\n7,1\n", "decimal marks, in 1 column(s), or could separate 2 columns"),
        ("1 2 3\n4 5 7\n7 8\n", "line 3: expected 3 numbers"),
        ("1 2 3\n4 5 7\n7 ****** 9\n", "line 3: expected 3 numbers"),
        ("t,x,u\n0,0,1\n0,1,2\n1,0,3\n", "3 rows are not one for each of the 2 of t × 2 of x"),
        ("t,x,u\n0,0,1\n0,0,2\n1,0,3\n1,1,3\n", "the same coordinates"),
        ("t,x,u\n0,0,1\n0,1,2\nNA,0,3\n1,1,3\n", "its coordinate 't' has a gap"),
        ("1,2,4\n#VALUE!,5,7\n7,8,1\n", "line 2: expected 3 numbers"),
        ("t,x,u\n0,0,1\n0,1,\n1,0,3\n1,1,3\n", "line 3"),
    ],
)
def test_what_is_unclear_is_named(refusal, content, message):
    Path("f.csv").write_text(content)
    assert message in refusal("inspect f.csv")


@pytest.mark.parametrize(
    "units", ["ms,m,K", "[ms],[m],[K]", "(ms),(m),(-)", "ms,1,", "ms,1,1", "# ms,m,K"]
)
def test_a_row_of_units_below_the_header(units):
    Path("f.csv").write_text(f"t,x,u\n{units}\n" + LONG.to_csv(index=False, header=False))
    archive, u = read("f.csv")
    np.testing.assert_allclose(u, U)
    np.testing.assert_allclose(archive.times, T / 1000)


@pytest.mark.parametrize(
    "row",
    ["0,0,******", "****,0,1", "0,0,", "0,0,1.2.3", "0,0.5*******", "#DIV/0!,0,2", "about 0,0,2"],
)
@pytest.mark.parametrize("header", ["t,x,u\n", "Run 7\nt,x,u\n"])
def test_a_bad_first_row_is_no_header(refusal, header, row):
    Path("f.csv").write_text(f"{header}{row}\n" + LONG[1:].to_csv(index=False, header=False))
    assert f"line {header.count(chr(10)) + 1}: expected 3 numbers" in refusal("inspect f.csv")


@pytest.mark.parametrize("title", ["12 points", "*** run 7 ***", "12"])
def test_a_title_with_a_number_is_no_bad_row(title):
    np.savetxt("f", np.c_[X, U[0]], header=title, comments="")
    np.testing.assert_allclose(read("f", axes="x,t")[1], U[:1])
