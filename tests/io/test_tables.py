import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from vsmodel.errors import ModelError
from vsmodel.io import delimited, read_data, read_model_text

TABLE = [[1.5, -2], [3000, 4.25], [5, 6]]
PLAIN = "a,b\n1.5,-2\n3000,4.25\n5,6\n"


@pytest.fixture
def read(tmp_path):
    def read(content, pick=None, without=None, name="t.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_data(tmp_path / name, pick, without)

    return read


@pytest.mark.parametrize(
    "content",
    [
        *(
            PLAIN.encode(code)
            for code in ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-be"]
        ),
        *(PLAIN.replace("\n", end) for end in ["\r\n", "\r", "\r\r\n", "\n\n", ",\n", "\n,\n", "  \n"]),
        *(PLAIN.replace(",", separator) for separator in ["\t", ";", "|", " ", "   ", ", ", ",,"]),
        PLAIN.replace(",", ";").replace(".", ","),
        PLAIN.replace(",", " ").replace(".", ","),
        PLAIN.replace("-", "\u2212"),
        PLAIN.replace("3000", '"3,000"'),
        PLAIN.replace("3000", "3.0D+03"),
        PLAIN.replace("a,b\n", "a,b\n(kg),[m]\n"),
        PLAIN + "# the end\n",
        "# " + PLAIN,
        "Survey 2024\n\n" + PLAIN,
        "Survey of the year 2024\n" + PLAIN.replace(",", " "),
        "Survey of the year\n" + PLAIN.replace(",", " "),
        "Survey,\nRows,3\n" + PLAIN,
        "Température\n".encode("cp1252") + PLAIN.encode(),
        "sep=;\na;b\n1,5;-2\n3.000;4,25\n5;6\n",
        ",a,b\n7,1.5,-2\n3,3000,4.25\n9,5,6\n",
        '"","a","b"\n"1",1.5,-2\n"2",3000,4.25\n"3",5,6\n',
        '"a" "b"\n"1" 1.5 -2\n"2" 3000 4.25\n"3" 5 6\n',
    ],
)
def test_every_spelling_gives_the_same_table(read, content):
    data = read(content)
    assert_array_equal(data.values, TABLE)
    assert data.columns == ("a", "b")


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("1\n2\n3\n", [1, 2, 3]),
        ("1,2,3", [1, 2, 3]),
        ("7", [7]),
        ("1,5\n2,25\n", [[1, 5], [2, 25]]),
        ("y\n1,5\n2,25\n", [1.5, 2.25]),
        ("1,05\n2,25\n", [1.05, 2.25]),
        ("My data\ny\n1\n2\n", [1, 2]),
        ("Report\nExported by the lab\n\ny\n1\n2\n", [1, 2]),
        ("My data\n1.5,2\n3,4\n", [[1.5, 2], [3, 4]]),
        (",0\n0,1.5\n1,2.5\n", [1.5, 2.5]),
        (",0,1\n0,1.5,2\n1,2.5,3\n", [[1.5, 2], [2.5, 3]]),
        ("0,1\n2,3\n4,5\n", [[0, 1], [2, 3], [4, 5]]),
        ("1,234;2\n3;4\n", [[1.234, 2], [3, 4]]),
        ("TRUE,inf\nfalse,2\n", [[1, np.inf], [0, 2]]),
        ('y\n1\n""\n2\n', [1, np.nan, 2]),
        (",2\n3,4\n", [[np.nan, 2], [3, 4]]),
    ],
)
def test_documented_rules(read, content, expected):
    assert_array_equal(read(content).values, np.array(expected, float), strict=True)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b\n1,2\n\n3,x\n4,5\n", 't.csv, row 4, column "b" is "x"'),
        ("1,oops\n3,4\n5,6\n", 'row 1, column 2 is "oops"'),
        ("12 kg\n3\n4\n", "row 1"),
        ("y\nabc\n1\n2\n", "row 2"),
        ("a,b\n1,2\n3\n4,5\n", "row 3 has 1 cell"),
        ("1,2\n3\n", "row 2 has 1 cell"),
        ("a,b\n1,2\n3,4,5\n", "row 3 has 3 cells"),
        ('a,b\n"1,234",2\n', "decimals or thousands"),
        ("a;b\n1.234;2\n", "decimals or thousands"),
        ("a;b\n1,5;2.5\n", "mixes decimal marks"),
        ("0,1\n0.5,1.5\n2.5,3.5\n", "column numbers"),
        ("k,a\nx,1\ny,2\nTotal,3\n", "row 4.*total"),
        ("k,a\nx,1\n#2,2\n", "comment or data"),
        ('a,b\n1,"2\n3,4\n', "row 2 has a quotation mark"),
        ("a\n1_0\n2\n", "row 2"),
        ("a\n10²\n2\n", "row 2"),
        ("a,b\n", "no numbers"),
        ("", "no numbers"),
    ],
)
def test_doubt_is_an_error_with_a_place(read, content, message):
    with pytest.raises(ModelError, match=message):
        read(content)


def test_selection(read):
    content = 'City,Net Income,y\n"Oslo,\nNO",1,2\nRome,3,\n'
    assert_array_equal(read(content, "net_income").values, [1, 3])
    assert read(content, "net income").gap_note is None
    assert read(content, ["y", "net income"]).columns == ("y", "Net Income")
    assert read(content, without="city").gap_note.endswith('t.csv, row 4, column "y" is empty')
    assert read(content, without=["city", "y"]).values.shape == (2, 1)
    assert read("name,2019,2020\nx,1,2\ny,3,4\n", without="name").columns == ("2019", "2020")
    with pytest.raises(ModelError, match="did you mean `Net Income`"):
        read(content, "net incme")
    with pytest.raises(ModelError, match="2 columns called"):
        read("a,a\n1,2\n", "a")
    with pytest.raises(ModelError, match="no header"):
        read("1,2\n3,4\n", "a")


@pytest.mark.parametrize(("name", "code"), [("größe", "cp1252"), ("цена", "cp1251"), ("価格", "cp932")])
def test_asked_name_settles_the_code_page(read, name, code):
    assert_array_equal(read(f"x,{name}\n1,2\n3,4\n".encode(code), name).values, [2, 4])


@pytest.mark.parametrize(
    "options",
    [{"index": False}, {}, {"sep": ";", "decimal": ","}, {"sep": "\t"}, {"sep": " ", "index": False}],
)
def test_large_clean_files_skip_the_careful_reader(read, monkeypatch, options):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(2000, 3)), columns=list("abc")).assign(
        tag="x y"
    )
    monkeypatch.delattr(delimited, "read_table")
    assert_array_equal(read(frame.to_csv(**options), without="tag").values, frame[list("abc")])


@pytest.mark.parametrize(
    ("tail", "message"), [("x,1,2,3", "4 cells"), ("x,1,no", '"no"'), ("Total,1,2", "total")]
)
def test_large_files_are_checked_to_the_end(read, tail, message):
    with pytest.raises(ModelError, match=f"row 3002.*{message}"):
        read("k,a,b\n" + "x,1,2\n" * 3000 + tail, without="k")


def test_workbook(tmp_path):
    book = openpyxl.Workbook()
    for row in [
        ["Survey"],
        [],
        [None, "city", "a", "b"],
        [None, "Oslo", 1.234, "2"],
        [None, "Rome", 3, None],
    ]:
        book.active.append(row)
    book.create_sheet("Cover", 0).append(["Read me"])
    book.create_sheet("More").append([7, 8])
    book.save(path := tmp_path / "t.xlsx")
    data = read_data(path, without="city")
    assert_array_equal(data.values, [[1.234, 2], [3, np.nan]])
    assert data.gap_note.endswith('row 5, column "b" is empty')
    assert_array_equal(read_data(path, "more").values, [7, 8])


def test_workbook_with_a_far_corner_is_refused(tmp_path):
    book = openpyxl.Workbook()
    for row in range(1, 2000):
        book.active.cell(row, 1, 1)
    book.active["XFD1"] = 1
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(ModelError, match="too large"):
        read_data(tmp_path / "t.xlsx")


@pytest.mark.parametrize(
    "code", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "cp1252"]
)
def test_model_text(tmp_path, code):
    text = "var é\r\nminimize é^2 # “note”\n"
    (tmp_path / "m.vsm").write_bytes(text.encode(code))
    assert read_model_text(tmp_path / "m.vsm") == text


@pytest.mark.parametrize("size", [2_000_001, 9_000_000])
def test_huge_model_is_refused(tmp_path, size):
    (tmp_path / "m.vsm").write_bytes(b"#" * size)
    with pytest.raises(ModelError, match="too large"):
        read_model_text(tmp_path / "m.vsm")
