"""Properties of `read_table`. For a long fuzz, set BAYESINV_FUZZ to a count of examples."""

import os
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bayesinv._io.files import read_table
from bayesinv.errors import BayesinvError, BayesinvWarning, InputError

FUZZ = int(os.environ.get("BAYESINV_FUZZ", "0"))
seeded = settings(max_examples=FUZZ or 120, derandomize=not FUZZ, deadline=None, database=None)

TITLES = ["Messung vom 5. März 2021, Probe 7", "Temperature [°C]: 25.3", "# 12 34", "", "[Data]", "Date: 2024-01-05"]
FOOTERS = ["", "End of data", "# 1 2 3", "Exported by A. N. Instrument, version 2.1 (build 7)"]
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "latin-1", "cp1252"]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("tables") / "table.txt"


@st.composite
def saved_tables(draw):
    """The numbers, the lines of a file that holds them, which lines are rows, and the separator."""
    pick = lambda *options: draw(st.sampled_from(options))  # noqa: E731
    width = draw(st.integers(1, 4))
    number = st.floats(allow_nan=False, allow_infinity=False) | st.integers(-2000, 2000).map(lambda n: n / 8)
    numbers = draw(st.lists(st.lists(number, min_size=width, max_size=width), min_size=2, max_size=6))
    separator = pick(",", ", ", ";", "\t", " ", "   ", "|")
    decimal = "." if "," in separator else pick(".", ",")
    write = pick(repr, "{:.16E}".format, lambda value: f"{value:.16E}".replace("E", "D"))
    # Under a title with one comma, lines like "1.5," are rightly two named columns.
    end = "" if width == 1 and "," in separator else pick("", separator)
    lines = draw(st.lists(st.sampled_from(TITLES), max_size=3))
    for labels in [["time", "signal", "error", "width"], ["(µs)", "(V)", "(V)", "(1/cm)"]][: pick(0, 1, 2)]:
        lines.append(separator.join(labels[:width]) + end)
    rows = []
    for row in numbers:
        rows.append(len(lines))
        lines.append(separator.join(write(value).replace(".", decimal) for value in row) + end)
        lines += pick([], [], [], [""], [separator * width], ["# the lamp was changed at this point"])
    return numbers, [*lines, pick(*FOOTERS)], rows, separator


def read_or_ask(path):
    """The table; or None, where the reader asks for an option that concerns the marks in numbers."""
    try:
        return read_table(path)
    except InputError as error:
        if "decimal=" in str(error) and "no rows" not in str(error):
            return None
        raise


@seeded
@given(saved_tables(), st.sampled_from(ENCODINGS), st.sampled_from(["\n", "\r\n", "\r"]))
def test_the_numbers_do_not_depend_on_how_they_were_saved(path, table, encoding, newline):
    numbers, lines, rows, _ = table
    path.write_bytes(newline.join(lines).encode(encoding))
    frame = read_or_ask(path)
    if frame is None:
        frame = read_table(path, decimal="," if "," in "".join(lines[i] for i in rows) else ".")
    np.testing.assert_array_equal(frame, numbers)


@seeded
@given(saved_tables(), st.data())
def test_a_stray_character_never_loses_a_row_in_silence(path, table, data):
    numbers, lines, rows, _ = table
    row = data.draw(st.sampled_from(rows))
    at = data.draw(st.integers(1, len(lines[row])))
    lines[row] = lines[row][:at] + data.draw(st.sampled_from("x,;.-e \t\"'$")) + lines[row][at:]
    path.write_text("\n".join(lines), encoding="utf-8")
    with warnings.catch_warnings(action="error"):
        try:
            frame = read_table(path)
        except (InputError, BayesinvWarning):
            return
    assert len(frame) == len(numbers)


@seeded
@given(st.binary(max_size=60) | st.lists(st.sampled_from([*'0112.,,;\t  \n\n\n-e#"|%', "a", "NA", "²"])).map("".join))
def test_any_bytes_give_a_table_or_a_clear_error(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    with warnings.catch_warnings(action="ignore", category=BayesinvWarning):
        try:
            frame = read_table(path)
        except BayesinvError as error:
            message = str(error)
        else:
            assert frame.size > 0
            return
    assert str(path) in message
