import csv
import gzip
import io
import json

import pytest

from thompson_agent.core.errors import InputError
from thompson_agent.offline.readers import text
from thompson_agent.offline.readers.cells import Holds
from thompson_agent.offline.readers.inputs import find_inputs
from thompson_agent.offline.readers.reader import FileReader

CLEAN = "arm,click_rate\né,0.5\nb,1\n"
ROWS = [{"arm": "é", "click_rate": 0.5}, {"arm": "b", "click_rate": 1}]
SAVED = {
    "clean": CLEAN,
    "no last newline": CLEAN.strip(),
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "semicolons": "arm;click_rate\né;0,5\nb;1\n",
    "tabs": CLEAN.replace(",", "\t"),
    "sep line": "sep=;\narm;click_rate\né;0,5\nb;1\n",
    "quoted": '"arm","click_rate"\n"é","0,5"\n"b","1"\n',
    "headings": " Arm , Click Rate\né , 50%\nb, 1\n",
    "title": "Clicks in May\n\n" + CLEAN,
    "padded": "Clicks in May,,\n,,\narm,click_rate,\né,0.5,\n,,\nb,1,\n",
    "index": ",arm,click_rate\n0,é,0.5\n1,b,1\n",
    "joined": "arm,click_rate\né,0.5\n\ufeffarm,click_rate\nb,1\n",
}


WANTED = {"arm": Holds.NAMES, "click_rate": Holds.NUMBERS}


@pytest.fixture
def read(tmp_path):
    """Each row's line, and its record or the message that refuses it."""

    def read(content, wanted=WANTED, known=()):
        path = tmp_path / "log.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        reader = FileReader(wanted, print, lambda *_: None, known_names=known)
        rows = []
        for lines in reader.read(*find_inputs(path)):
            rows += zip(lines.numbers, map(json.loads, lines.values), strict=True)
            rows += [(source.offset, message) for source, _, message, _ in lines.faults]
        return sorted(rows, key=lambda row: row[0])

    return read


@pytest.fixture
def column(read):
    """The values of one column."""

    def column(holds, *cells, known=()):
        rows = "".join(f'"{cell}",1\n' for cell in cells)
        found = read(f"x,n\n{rows}", {"x": holds}, known)
        return [row if isinstance(row, str) else row.get("x") for _, row in found]

    return column


@pytest.mark.parametrize("block_bytes", [3, 1000])
@pytest.mark.parametrize("way", SAVED)
def test_each_way_of_saving_gives_the_clean_rows(read, way, block_bytes, monkeypatch):
    monkeypatch.setattr(text, "BLOCK_BYTES", block_bytes)
    assert [row for _, row in read(SAVED[way])] == ROWS


def test_a_title_is_told_from_the_header(read):
    assert [row for _, row in read("Clicks, May\n" + CLEAN)] == ROWS
    assert read("Clicks in May,,\nx,y,\n1,2,\n") == [(3, {"x": "1", "y": "2"})]


@pytest.mark.parametrize("block_bytes", range(1, 12))
@pytest.mark.parametrize("style", [{}, {"doublequote": False, "escapechar": "\\"}])
def test_quoted_cells_survive_wherever_a_block_ends(read, monkeypatch, block_bytes, style):
    monkeypatch.setattr(text, "BLOCK_BYTES", block_bytes)
    arms = ["a\r\n\r\nb", 'say "hi"', '{"x":"1","y":""}', "a,b", '5"', "last\nline"]
    file = io.StringIO()
    csv.writer(file, quoting=csv.QUOTE_ALL, **style).writerows(
        [("arm", "n"), *((arm, 1) for arm in arms)]
    )
    rows = [(line, row["arm"]) for line, row in read(file.getvalue())]
    assert rows == list(zip([2, 5, 6, 7, 8, 9], arms, strict=True))


def test_a_backslash_before_a_quote_may_be_only_a_backslash(read):
    rows = 'arm,n\n"C:\\",1\n"{""x"": ""\\""""}",1\n'
    assert [row["arm"] for _, row in read(rows)] == ["C:\\", '{"x": "\\""}']


def test_a_row_with_too_many_cells_is_refused_alone(read):
    (_, refusal), (_, row) = read("arm,click_rate\nc,0,5\nb,1\n")
    assert refusal.startswith("the row has 3 cells and the header 2")
    assert row == ROWS[1]


def test_only_the_plainest_null_markers_are_absent_among_names(column):
    assert column(Holds.NAMES, "\\N", "NULL", "NA", "None") == [None, None, "NA", "None"]
    assert column(Holds.NAMES, "NULL", known=["NULL"]) == ["NULL"]


def test_an_accent_is_the_same_however_it_is_composed(column):
    assert column(Holds.NAMES, "e\u0301", "\xe9") == ["\xe9", "\xe9"]
    assert column(Holds.NAMES, "e\u0301", known=["e\u0301"]) == ["e\u0301"]


def test_a_name_loses_its_decimal_point_only_if_it_was_a_whole_number(column):
    assert column(Holds.NAMES, "101.0", "a", "007.0", "2.00") == ["101", "a", "007.0", "2.00"]
    assert column(Holds.NAMES, "1.0", "2.0", known=["1.0"]) == ["1.0", "2"]
    assert column(Holds.NAMES, "1.5", "2.0", "7.0", known=["7"]) == ["1.5", "2.0", "7"]


@pytest.mark.parametrize(
    ("cell", "plain"),
    [
        ("101.0", "101"),
        ("1e+05", "100000"),
        ("2.539E+03", "2539"),
        ("1.2345678E7", "12345678"),
        ("1.0E7", "10000000"),
        *((cell, cell) for cell in ("12E5", "1E5", "1e5", "1.5", "007", "a+b", "1.2.0")),
    ],
)
def test_ids_that_were_written_as_numbers(column, cell, plain):
    assert column(Holds.IDS, cell) == [plain]


@pytest.mark.parametrize(
    "cell", ["1.2E+17", "1.23E+05", "1.2345678901234568e+17", "9007199254740992.0", "1.2E17"]
)
def test_an_id_that_may_have_lost_digits_is_refused(column, cell):
    assert "has been rounded" in column(Holds.IDS, cell)[0]


def test_times(column):
    cells = "1767225600123", "1767225600.0", "1.767225600123E+12", "1.76723E+12", "NaT", "x"
    expected = ["1767225600123", "1767225600.0", 1767225600123, "1.76723E+12", None, "x"]
    assert column(Holds.TIMES, *cells) == expected


@pytest.mark.parametrize("cell", ["a|7", "a; 7.0", "{a,7}", "['a', '7']", '[""a"", ""7""]'])
def test_lists(column, cell):
    assert column(Holds.LISTS, cell) == [["a", "7"]]


def test_a_name_that_looks_like_a_total_is_kept(read):
    assert len(read("arm,n\nsum,1\nmax,1\nsum,1\n")) == 3
    assert len(read("arm,n\nmax,1\nsum,1\n", known=["sum"])) == 2


@pytest.mark.parametrize("name", ["coração", "Größe", "päällä", "l’été", "5\xa0€", "créée", "É"])
def test_western_names_in_windows_1252_are_read_with_a_notice(read, name, capsys):
    assert read(f"arm,n\n{name},1\n".encode("cp1252"))[0][1]["arm"] == name
    assert "read as Windows-1252" in capsys.readouterr().out


def test_line_numbers_are_the_files(read):
    assert [line for line, _ in read('title\na,b\n\n"x\ny",1\nz,2\n')] == [4, 6]


@pytest.mark.parametrize(
    ("delimiter", "cell", "plain"),
    [
        (",", "1,234", 1234),
        (",", "0,125", 0.125),
        (",", "1,234.5", 1234.5),
        (",", "1.234", "1.234"),
        (";", "1,234", "1.234"),
        (";", "1.234,5", 1234.5),
        (";", "1.234.567", 1234567),
        (";", "1\xa0234", 1234),
        (";", "2,5 %", 0.025),
        (";", "1,5E-03", 0.0015),
        (",", "1e999", "1e999"),
        ("\t", "1,234", "1,234"),
        (",", "1,2,3", "1,2,3"),
    ],
)
def test_local_numbers(read, delimiter, cell, plain):
    rows = f'name{delimiter}n\n"{cell}"{delimiter}"{cell}"\n'
    assert read(rows, {"n": Holds.NUMBERS}) == [(2, {"name": cell, "n": plain})]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + '"c,1\nd,1\n', "line 4: a quotation mark is never closed"),
        ("arm,Arm\na,b\n", "two columns named 'arm'"),
        ("arm,n\nМосква,1\n".encode("cp1251"), "line 2 is not UTF-8"),
        (b"PK\x03\x04\x14\0", "is a workbook"),
        (b"\x89PNG\0\0\0", "is not text"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-10], "cannot read"),
    ],
)
def test_what_cannot_be_read_says_why(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_an_empty_file_has_no_rows(read):
    assert read("") == read("\n\n") == read("arm,reward\n") == []


def test_features_are_read_as_json_would_have_them(column, read):
    cells = "41", "1,234.5", "12%", "TRUE", "False", "n/a", "NA", "007", "+33", "12e999", "y"
    expected = [41, 1234.5, 0.12, True, False, None, "NA", "007", "+33", "12e999", "y"]
    assert column(Holds.FEATURES, *cells) == expected
    rows = read("x;n\n3,53;1\n1.234,5;1\n", {"x": Holds.FEATURES}, ())
    assert [row["x"] for _, row in rows] == [3.53, 1234.5]
