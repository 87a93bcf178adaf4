import numpy as np
import pytest

import jaxfrac as jf

CLEAN = "t,c\n0.5,1234.5\n1.25,\n2,-0.001\n"
EXPECTED = {"t": [0.5, 1.25, 2], "c": [1234.5, np.nan, -0.001]}
FILLED = CLEAN.replace(",\n", ",NA\n")
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return jf.read_columns(path, **options)

    return read


SAME = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": FILLED.replace(",", "   "),
    "spaces and decimal commas": FILLED.replace(",", " ").replace(".", ","),
    "semicolons and decimal commas": EUROPEAN,
    "declared delimiter": "sep=;\n" + EUROPEAN,
    "thousands": EUROPEAN.replace("1234", "1.234"),
    "quoted decimal commas": 't,c\n"0,5","1234,5"\n"1,25",""\n2,"-0,001"',
    "Windows lines": CLEAN.replace("\n", "\r\n"),
    "old Mac lines": CLEAN.replace("\n", "\r"),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "legacy title": ("Опыт 3\n" + CLEAN).encode("cp1251"),
    "title with a comma": "Column test, run 3\n" + CLEAN,
    "padded title": "Run 3,\n,\n" + CLEAN,
    "comments and blank rows": "# a, b\n\n" + CLEAN.replace("\n2", "\n\n,\n# 7,8\n2") + "\n\n",
    "numpy header": "# " + FILLED.replace(",", " ").replace("NA", "nan"),
    "units": CLEAN.replace("c\n", "c\n[h],-\n"),
    "dimensionless units": CLEAN.replace("c\n", "c\n-,-\n"),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "other spellings": "t,c\n.5,1.2345D3\n+1.25,#N/A\n2.,−1e-3  # checked\n",
}


@pytest.mark.parametrize("name", SAME)
def test_every_spelling_gives_the_clean_arrays(read, name):
    table = read(SAME[name])
    assert list(table) == ["t", "c"]
    np.testing.assert_equal(table, EXPECTED)


@pytest.mark.parametrize(
    ("content", "match"),
    [
        ("t;c\n1;1,234\n2;5\n", "line 2 .*1234 or 1.234.*decimal"),
        ("t;c\n0,5;1.234\n", "line 2 .*decimal"),
        ("t;c\n0,5;1\n1.5;2\n", "line 3 .*decimal mark"),
        ("t,c\n1,2\n0,5,1,5\n", "line 3 has 4 cells"),
        ("t c\n1 2\n3\n", "line 3 has 1 cells"),
        ("t,c\n1,2\n2,>100\n", "line 3 has '>100'"),
        ("t,c\n1,2\n2\n3,4\n", "line 3 has 1 cells"),
        ("t,c\n1,oops\n2,3\n3,4\n", "line 2 has 'oops'"),
        ("t,c\n1,2\n#DIV/0!,3\n", "line 3"),
        ("t,c\n1,2\nt,c\n3,4\n", "line 3"),
        ("t\n0,5\n1,5\n", "line 2 .*decimal"),
        ("0,5\n1,5\n", "line 1 could be one number or two"),
        ("site,A\nt,c\n1,2\n", "line 1 and line 2.*header=2"),
        ("t,t\n1,2\n", "two columns 't'"),
        ("Время,c\n1,2\n".encode("cp1251"), "line 1 .*`encoding`"),
        ("t,c\n", "no rows"),
        ("", "no rows"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_doubt_is_an_error_with_the_line(read, content, match):
    with pytest.raises(ValueError, match=match):
        read(content)


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("t;c\n1;1,234\n", {"decimal": ","}, {"t": [1], "c": [1.234]}),
        ("t;c\n1;1,234\n", {"decimal": "."}, {"t": [1], "c": [1234]}),
        ("t\n0,5\n1,5\n", {"decimal": ","}, {"t": [0.5, 1.5]}),
        ("t\n0.5\nNA\n", {}, {"t": [0.5, np.nan]}),
        ("0,5\n1,5\n", {"delimiter": ","}, {"column 1": [0, 1], "column 2": [5, 5]}),
        ("site,A\nt,c\n1,2\n", {"header": 2}, {"t": [1], "c": [2]}),
        ("t,10,20\n1,2,3\n", {}, {"t": [1], "10": [2], "20": [3]}),
        ("pore volumes   c\n1 2\n", {}, {"pore volumes": [1], "c": [2]}),
        ("Время,c\n1,2\n".encode("cp1251"), {"encoding": "cp1251"}, {"Время": [1], "c": [2]}),
    ],
)
def test_options_and_other_layouts(read, content, options, expected):
    np.testing.assert_equal(read(content, **options), expected)


def test_guesses_and_omissions_are_announced(read):
    with pytest.warns(UserWarning, match="Windows-1252"):
        np.testing.assert_equal(read("t,µg/L\n1,2\n".encode("cp1252")), {"t": [1], "µg/L": [2]})
    with pytest.warns(UserWarning, match="note.*left out"):
        np.testing.assert_equal(read("t,note,c\n1,ok,2\n3,,4\n"), {"t": [1, 3], "c": [2, 4]})


def test_a_large_file_is_refused(read):
    with pytest.raises(ValueError, match="limit of 20 MB"):
        read(b"1\n" * 10_000_001)


def test_commented_names_reach_a_last_column_that_is_all_missing(tmp_path):
    (path := tmp_path / "table.csv").write_text("# a,b,c\n1,2,NA\n3,4,NA\n")
    assert list(jf.read_columns(path)) == ["a", "b", "c"]
