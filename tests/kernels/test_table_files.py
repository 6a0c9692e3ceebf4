import itertools

import numpy as np
import pytest

import adaptgrid as ag
from adaptgrid.kernels.kernel import measure_of

OFFSETS, VALUES = [-0.5, 0.0, 0.25, 1.0], [0.125, 2.0, 1.5, 0.0]
CLEAN = "-0.5,0.125\n0,2\n0.25,1.5\n1,0\n"


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        data = content.encode() if isinstance(content, str) else content
        (tmp_path / "table.csv").write_bytes(data)
        return ag.Kernel.from_csv(tmp_path / "table.csv", **options)

    return read


def assert_table(kernel, offsets=OFFSETS, values=VALUES):
    assert measure_of(kernel).support.tolist() == [[offsets[0], offsets[-1]]]
    assert kernel(offsets).tolist() == values
    assert kernel.rate == pytest.approx(np.trapezoid(values, offsets), rel=1e-15)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_every_combination_of_habits_gives_the_same_kernel(read, encoding):
    dialects = [(",", "."), (", ", "."), *itertools.product([";", "\t", "   ", " | "], ".,")]
    tops = [[], ["Größe|Dichte"], ["Site 3, May 2024", "", "e|density", "m|1/m"], ["Trial of 2024"]]
    minus = "–" if encoding == "cp1252" else "−"
    for (separator, mark), top, end in itertools.product(dialects, tops, ["\n", "\r\n", "\r"]):
        rows = [row.replace(",", "|").replace(".", mark) for row in CLEAN.split()]
        lines = [*top, rows[2], "|", rows[0].replace("-", minus), "# 1|2", "", rows[3], rows[1]]
        assert_table(read(end.join(lines).replace("|", separator).encode(encoding)))


@pytest.mark.parametrize(
    "content",
    [
        ("Смещение,Ядро\n" + CLEAN.replace("-", "–")).encode("cp1251"),
        ("距離,密度\n" + CLEAN).encode("cp932"),
        CLEAN.encode("utf-32"),
        CLEAN.encode("utf-16-le"),
        CLEAN + "\x1a",
        "sep=,\n" + CLEAN,
        "2024-05-01\n" + CLEAN,
        "Dispersal kernel, 2024\n" + CLEAN,
        "Site,12\nRate,2.5\noffset,value\n" + CLEAN,
        '"A title with an open quote\n"offset\n(m)",value\n' + CLEAN,
        CLEAN + "\nSource: the 2024 survey\n",
        CLEAN.replace("\n", ",,\n"),
        ",,\n,e,γ\n" + "".join(f",{row}\n" for row in CLEAN.split()),
        "".join(f'"{row}"\n' for row in CLEAN.split()),
        '"-0,5","0,125"\n0,2\n"0,25","1,5"\n1,0',
        "-0.5,0.125 # left, 1\n% note\n0,2#peak\n// note\n0.25,1.5\n1,0",
        "-0.5\t0.125\n0\t\t2\n\t0.25\t1.5\n1\t\t0",
        "-0.5\t0.125\n0   2\n 0.25\u00a01.5\n1 0",
        "-5e−1,1.25D-01\n-0,+2.\n.25,0.15×10¹\n1E+00,0x10^-3",
        "| e | γ |\n|---|---|\n| -0.5 | 0.125 |\n| 0 | 2 |\n| 0.25 | 1.5 |\n| 1 | 0 |",
        "density,offset (m)\n0.125,-0.5\n2,0\n1.5,0.25\n0,1",
    ],
)
def test_other_forms_give_the_same_kernel(read, content):
    assert_table(read(content))


@pytest.mark.parametrize(
    "content",
    [
        "0;1.234,5\n1.500;2",
        "0;1\u00a0234,5\n1 500;2",
        "0;1'234.5\n1'500;2",
        '0,"1,234.5"\n"1,500",2',
    ],
)
def test_grouped_digits(read, content):
    assert_table(read(content), [0, 1500], [1234.5, 2])


@pytest.mark.parametrize(
    ("content", "decimal", "offset"),
    [
        ("0\t1\n1,500\t2", ",", 1.5),
        ("0\t1\n1,500\t2", ".", 1500),
        ("0;1\n1.500;2", ".", 1.5),
        ("0;1\n1.500;2", ",", 1500),
    ],
)
def test_a_mark_that_may_group_thousands_must_be_named(read, content, decimal, offset):
    with pytest.raises(ag.InputError, match=r"line 2: .* is ambiguous.*decimal="):
        read(content)
    assert_table(read(content, decimal=decimal), [0, offset], [1, 2])


@pytest.mark.parametrize("separator", [",", ";", "\t", " "])
@pytest.mark.parametrize("header", ["site,e,2023,2024", "# site,e,2023,2024"])
@pytest.mark.parametrize("columns", [(2, 4), ("e", "2024"), ["E", np.int64(4)]])
def test_columns_are_chosen_by_number_or_by_header(read, separator, header, columns):
    rows = [f"a{k},{row.replace(',', ',-7,')}" for k, row in enumerate(CLEAN.split())]
    content = "\n".join([header, *rows]).replace(",", separator)
    assert_table(read(content, columns=columns))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("e,a,b\n0,1,2\n1,2,3", r"line 2 has 3 columns \(1: e, 2: a, 3: b\).*`columns="),
        ("0,1\n1,2,3\n2,1", "line 2 has 3 columns"),
        ("-0,5,1,5\n0,5,1,5", "line 1 has 4 columns.*decimal marks"),
        ("0 m,1\n5 m,2\n1 km,3", "line 3: the offset '1 km' is not a number.*one unit"),
        ("# a\r\n0,1\r\n1,−2", "line 3: the value -2 is negative"),
        ("0,1\n1,\n2,1", "line 2: the value is missing"),
        ("0,1\n1,1\n2", "line 3: the value is missing"),
        ("0 1\n1 1\n2", "line 3: the value is missing"),
        ("0,1\n1,#N/A\n2,1", "line 2: the value is missing"),
        ("0,1\n1,1e999\n2,1", "line 2: the value is infinite"),
        ("0,1\n1,Inf\n2,1", "line 2: the value is infinite"),
        ("-1,0\n0,1\n1,3\n2,2\n4,0\n6,6", "line 6 looks like a total"),
        ("0,1\n1,10²\n2,1", "line 2: the value '10²' is not a number"),
        ("0,1\n1,1_0\n2,1", "line 2: the value '1_0' is not a number"),
        ("0,1\n1,1\ne,value\n2,1", "line 3: the offset 'e' is not a number"),
        ("0,1\n1,1\nTotal,2", "line 3: the offset 'Total' is not a number"),
        ("0;0,5\n1;0.25\n2;0,5", "line 2: '0.25' has a decimal point, but '0,5' on line 1"),
        ("0,1", "at least two rows"),
        ("", "no line holds"),
        ("value\n0.5\n1.5", "no line holds.*line 2"),
        (b"PK\x03\x04\x14\x00", "workbook"),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR", "not a text file"),
        pytest.param("0,1," * 50_000, "line 1 is too long", id="one long line"),
    ],
)
def test_a_bad_file_is_refused_with_the_line_and_the_cause(read, content, message):
    with pytest.raises(ag.InputError, match=rf"table\.csv: .*{message}"):
        read(content)


@pytest.mark.parametrize("header", ["", "offset,value\n"])
@pytest.mark.parametrize("separator", [",", ";", "\t", " "])
@pytest.mark.parametrize(
    "row",
    [
        "-1,",
        ",1",
        "-1",
        "-1,x",
        "abc,1",
        "NaN,1",
        "#N/A,1",
        "O.5,1",
        "about -1,1",
        "-1m,1m",
        "-1:1",
    ],
)
def test_a_faulty_first_or_last_row_is_never_taken_for_a_title(read, header, separator, row):
    for content, line in [(f"{header}{row}\n{CLEAN}", 1), (f"{header}{CLEAN}{row}", 5)]:
        with pytest.raises(ag.InputError, match=rf"line {line + bool(header)}\b"):
            read(content.replace(",", separator))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": (0, 1)}, "no column 0.*from 1"),
        ({"columns": (1, 5)}, "no column 5"),
        ({"columns": ("e", "c")}, r"no column 'c'.*1: e, 2: a, 3: a"),
        ({"columns": ("e", "a")}, "2 columns named 'a'"),
        ({"columns": (1, "e")}, "twice"),
        ({"columns": "ea"}, "must be a pair"),
        ({"columns": (1, 2), "decimal": ","}, "line 2: '0.5' is not a number with a decimal comma"),
        ({"decimal": ";"}, "`decimal` must be"),
    ],
)
def test_bad_options_are_refused(read, options, message):
    with pytest.raises(ag.InputError, match=message):
        read("e,a,a\n0,0.5,1\n1,1,1", **options)


@pytest.mark.parametrize("label", ["Total", "SUM:", "Mittelwert", "Σ"])
def test_a_labelled_summary_is_not_taken_for_a_measurement(read, label):
    rows = [f"a,{row}" for row in CLEAN.split()]
    with pytest.raises(ag.InputError, match="line 5 looks like a total"):
        read("\n".join([*rows, f"{label},7,9"]), columns=(2, 3))
    assert_table(read("\n".join(label + row[1:] for row in rows), columns=(2, 3)))


def test_a_gap_between_spaces_does_not_shift_the_columns(read):
    with pytest.raises(ag.InputError, match="line 2 has 2 columns where most have 3"):
        read("0 1 5\n1   6\n2 1 7", columns=(1, 2))


def test_a_missing_file_is_refused(tmp_path):
    with pytest.raises(ag.InputError, match=r"Cannot read .*nothing\.csv"):
        ag.Kernel.from_csv(tmp_path / "nothing.csv")
