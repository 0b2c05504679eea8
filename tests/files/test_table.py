import io
import warnings
import zipfile

import numpy as np
import openpyxl
import pytest

from bayesinv._io.files import read_table, source
from bayesinv.errors import BayesinvWarning, InputError, TooLargeError

NUMBERS = [[0.5, -1200.0], [1.0, 0.0025], [1.5, 3.25]]


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "table.txt").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(tmp_path / "table.txt", **options)

    return read


@pytest.mark.parametrize(
    "text",
    [
        "0.5 -1200\n1 0.0025\n1.5 3.25",
        "sep=;\nt;y;\n0,5;-1200;\n\n;;\n1;0,0025;\n1,5;3,25\n",
        '"t","y"\r"0,5","-1200"\r"1","0,0025"\r"1,5","3,25"\r\x1a',
        "Run 7 of 2024\nT = 25.0\n\n t    y\n---  ---\n.5  \u22121.2e3\n1.  2.5E-3  # odd\n% skip\n1.5\t3.25\nEnd\n",
        " 5.0D-01-1.2D+03\n 1.0d+00 2.5D-03\n 1.5D0 0.325+001\n",
        "0.5 -1200\u20281 0.0025\x851.5 3.25",
        "3\n0.5 -1200\n1 0.0025\n1.5 3.25\n",
        ",t,y\n,-,-\n,0.5,-1200\n,1,0.0025\n,1.5,3.25\n,Total,-1196.7\n",
        "| t | y |\n|---|---|\n| 0.5 | -1200 |\n| 1 | 0.0025 |\n| 1.5 | 3.25 |\n",
        "0.5\t\t-1200\n1\t0.0025\t\n1.5\t\t\t3.25\n",
        "; settings\n" + "".join(f"gain {i}\n" for i in range(50)) + "t,y\n0.5,-1200\n1,0.0025\n1.5,3.25\n",
    ],
)
def test_ways_of_writing_one_table(read, text):
    assert read(text).to_numpy().tolist() == NUMBERS


@pytest.mark.parametrize(
    ("header", "names", "units"),
    [
        ("", [0, 1], {}),
        ("My title\nt y\n", ["t", "y"], {}),
        ("# t (ms) Signal [V]\n", ["t (ms)", "Signal [V]"], {}),
        ("lag time   net signal\n", ["lag time", "net signal"], {}),
        ("t y\nms 1/cm\n", ["t", "y"], {"t": "ms", "y": "1/cm"}),
        ("y y\n", ["y", "y (2)"], {}),
    ],
)
def test_names_and_units(read, header, names, units):
    frame = read(header + "0.5 -1200\n1 0.0025\n1.5 3.25\n")
    assert (list(frame.columns), frame.attrs["units"], frame.attrs["preamble"]) == (names, units, header.strip())


def test_text_columns_and_gaps_keep_their_rows(read):
    frame = read('id,t,y,note\n"=a, b",0.5,,\nB2,NA,2,check\n#N/A,1.5,3\n')
    np.testing.assert_array_equal(frame[["t", "y"]], [[0.5, np.nan], [np.nan, 2], [1.5, 3]])
    assert frame["id"].tolist() == ["=a, b", "B2", "#N/A"]
    assert frame["note"].tolist() == ["", "check", ""]


@pytest.mark.parametrize(
    ("text", "message", "option", "numbers"),
    [
        ("1,5\n2,25\n", 'line 1.*separator="," or decimal=","', {"decimal": ","}, [[1.5], [2.25]]),
        ("1,5\n2,25\n", "two numbers or one", {"separator": ","}, [[1, 5], [2, 25]]),
        ("1\t1,234\n2\t980\n", "line 1.*thousands=','", {"thousands": ","}, [[1, 1234], [2, 980]]),
        ("1;1.234\n2;2.500\n", "line 1.*decimal='.'", {"decimal": "."}, [[1, 1.234], [2, 2.5]]),
        ("1;0,5\n2;1.234,5\n", "line 2.*thousands='.'", {"thousands": "."}, [[1, 0.5], [2, 1234.5]]),
        ("1\t2 500\n2\t3 500\n", "line 1.*thousands=' '", {"thousands": " "}, [[1, 2500], [2, 3500]]),
        ("A\n1 2\n3 4\nB\n5 6\n", "2 tables(?s:.*)table=1: lines 5 to 5", {"table": "b"}, [[5, 6]]),
        ("# t y\n1 2\n\n# t y\n5 6\n", "2 tables", {"table": 0}, [[1, 2]]),
        ("1 2\n3 4\n5", r"line 3 has 1 cells.*lines=\(", {"lines": (1, 2)}, [[1, 2], [3, 4]]),
        ("a,t,y\nb,1,2\nc,3,4\nSum,4,6\n", "line 4.*summary", {"lines": (1, 3)}, [["b", 1, 2], ["c", 3, 4]]),
    ],
)
def test_an_ambiguous_file_names_the_line_and_the_option(read, text, message, option, numbers):
    with pytest.raises(InputError, match=message):
        read(text)
    assert read(text, **option).to_numpy().tolist() == numbers


@pytest.mark.parametrize("separator", [" ", ",", "\t", ";"])
@pytest.mark.parametrize("row", [0, 2, 4])
@pytest.mark.parametrize(
    "damage", ["7.5", "7.5 8 9 10", "7.5 8x 9", "7.5 oops 9", "O.5 8 9", "7.5 ***** 9", "#DIV/0! 8 9", "7.5|8|9"]
)
def test_a_damaged_row_is_never_passed_over(read, separator, row, damage):
    rows = [f"0.{i} 1.5 2.25" for i in range(5)]
    rows[row] = damage
    with warnings.catch_warnings(action="error"), pytest.raises((InputError, BayesinvWarning)) as caught:
        read("\n".join(["a b c", *rows]).replace(" ", separator))
    assert f"line {row + 2}" in str(caught.value) or "2 tables" in str(caught.value)


@pytest.mark.parametrize("text", ["0,1\n0.5,2.5\n1.5,3.5\n", "3\n0.5\n1.5\n2.5\n", "3 2\n0.5 1\n1.5 2\n2.5 3\n"])
def test_a_first_row_that_may_number_the_columns_or_count_the_rows_is_pointed_out(read, text):
    with pytest.warns(BayesinvWarning, match=r"lines=\(2, None\)"):
        read(text)


@pytest.mark.parametrize(
    ("text", "line"),
    [
        ("1 1.#QNAN\n2 3.5\n3 4\n", 1),
        ("1,2\n2,3.5\n3,-1.#INF\n", 3),
        ("name,t,y\nA,0.5,2.5\n#2,1.5,3.5\nB,2.5,4.5\n", 3),
        ("1\t2.5\n-\t-\n3\t4.5\n", 2),
        ("y\n3.5\n4.5\noverflow\n", 4),
        ("y\nabout 1.1\n4.5\n5.5\n", 2),
        ("2.5\n3.5\n4.5 lamp was changed here\n", 3),
        ("x = [1.5\n3.5\n5.5\n];\n", 1),
        ("1,2.5\n2,3.5\n3,4.5\npaused\n4,5.5,late\n", 5),
        ("0,1x\nresumed\n1,2.5\n2,3.5\n", 1),
        ("t,y\n1,5,2,25\n2,5,3,75\n", 1),
        ("a\tb\tc\n1\t\t3\n1\t2\n4\t5\n", 1),
        ("n;t;y\na;1;2,5\nb;2;3,5\nSumme;3;6\n", 4),
    ],
)
def test_a_line_that_may_be_misread_is_named(read, text, line):
    with pytest.raises((InputError, BayesinvWarning), match=f"line {line}"):
        read(text)


def test_quoted_line_breaks_and_gaps(read):
    frame = read('"time\n(s)",y,note\n1,2.5,"see\n7,8,x"\n2,3.5,c\n')
    assert frame.to_dict("list") == {"time (s)": [1, 2], "y": [2.5, 3.5], "note": ["see 7,8,x", "c"]}
    assert frame.attrs["lines"] == (3, 5)
    np.testing.assert_array_equal(read('y\n3.5\n""\n5\n')["y"], [3.5, np.nan, 5])
    assert list(read("y,y,y (2)\n1,2,3\n4,5,6\n")) == ["y", "y (2)", "y (2) (2)"]


def workbook(*rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(stream := io.BytesIO())
    return stream.getvalue()


def test_a_formula_with_no_saved_value_is_pointed_out(read):
    with pytest.warns(BayesinvWarning, match="cell A2 has no saved value"):
        read(workbook([0.5], ["=A1+1"], [2.5]))


def test_a_cell_of_a_workbook_is_never_cut(read):
    frame = read(workbook(["run 1 2", 0.5, 1], ["run 3 4", 1.5, 2]))
    assert frame.to_numpy().tolist() == [["run 1 2", 0.5, 1], ["run 3 4", 1.5, 2]]


def test_workbook(read):
    book = openpyxl.Workbook()
    for row in [["Survey"], [], ["t", "y"], *NUMBERS]:
        book.active.append(row)
    other = book.create_sheet("repeat")
    for row in [[0.1, 1 / 3], [0.2], [0.3, "n/a"]]:
        other.append(row)
    book.save(stream := io.BytesIO())
    assert read(stream.getvalue(), table=0).to_numpy().tolist() == NUMBERS
    np.testing.assert_array_equal(read(stream.getvalue(), table="repeat"), [[0.1, 1 / 3], [0.2, np.nan], [0.3, np.nan]])
    with pytest.raises(InputError, match="sheet 'repeat'"):
        read(stream.getvalue())
    with pytest.raises(InputError, match="not a readable"):
        read(stream.getvalue()[:-50])


def test_the_size_limit_holds_for_text_lines_and_archives(read, monkeypatch):
    monkeypatch.setattr(source, "MAX_BYTES", 1000)
    monkeypatch.setattr(source, "MAX_LINES", 100)
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sheet.xml", "0" * 10_000)
    for content in ("1 " * 501, "1\n" * 101, stream.getvalue()):
        with pytest.raises(TooLargeError, match="past the limit"):
            read(content)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "no rows of numbers"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", {}, "binary"),
        ("1 2".encode("utf-16")[:-1], {}, "cut off"),
        ("1 2", {"encoding": "utf-9"}, "Unknown encoding"),
        ("1 2", {"separator": "tab"}, "one character"),
        ("1 2", {"table": 1}, "no table 1"),
        ("1 2", {"lines": 3}, "first, last"),
        ("1 2", {"decimal": ",", "thousands": ","}, "thousands"),
        ("1.5 2", {"decimal": ","}, "line 1"),
        ("1.5 2\n2,5 3\n", {}, "line 1.*line 2"),
    ],
)
def test_refusals(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)


@pytest.mark.parametrize(
    ("name", "table", "skip", "shape", "separator"),
    [
        ("saxs/raw/glucose_isomerase.dat", None, 4, (474, 3), None),
        ("saxs/raw/glucose_isomerase.ift", "BIFT", 2, (50, 3), None),
        ("saxs/sasdata/apoferritin.txt", None, 5, (395, 4), None),
        ("impedance/bayes-drt/DRTtools_LIB_data.txt", None, 0, (107, 3), None),
        ("impedance/bayes-drt/PDAC_COM3_02109_Contact10_2065C_500C.txt", None, 22, (106, 11), None),
        ("impedance/bayes-drt/Gout_PDAC.csv", None, 1, (200, 4), ","),
        ("nmr/NMRInversions/CPMG_bunter.txt", None, 168, (23148, 4), None),
        ("nmr/NMRInversions/T1IRT2.dat", None, 0, (16, 2048), ","),
        ("dls/bam/7 2021 MW002-030000_0001.ASC", "Correlation", 58, (182, 9), None),
        ("dls/bam/7 2021 MW002-030000_0001.ASC", "Count Rate", 241, (254, 9), None),
        ("geophysics/weardale/bott_residual_bouguer.xg", None, 0, (521, 2), None),
        ("nist_strd/BoxBOD.dat", None, 60, (6, 2), None),
        ("nist_strd/Thurber.dat", None, 60, (37, 2), None),
    ],
)
def test_public_measurements_need_no_counted_lines(data_dir, name, table, skip, shape, separator):
    frame = read_table(data_dir / name, table=table)
    counted = np.loadtxt(data_dir / name, skiprows=skip, max_rows=shape[0], delimiter=separator, encoding="latin-1")
    assert frame.shape == shape
    np.testing.assert_array_equal(frame, counted)
