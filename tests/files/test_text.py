"""Text tables as people save them, as files and as text/csv bodies."""

import csv
import gzip
import io

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gwpdet import InvalidInputError
from gwpdet.binaries.names import is_known
from gwpdet.cli.annotate import TableJob
from gwpdet.cli.run import predict_file
from gwpdet.io import encoding, text
from gwpdet.io.arrow import table_columns
from gwpdet.io.opening import open_table
from gwpdet.io.writing import csv_bytes

CLEAN = "mass_1_source,mass_2_source,redshift,a_1\n30.5,25,0.4,0.125\n10,8.25,0.1,0\n"
VALUES = {"mass_1_source": [30.5, 10], "mass_2_source": [25, 8.25], "redshift": [0.4, 0.1], "a_1": [0.125, 0]}
HEADER, ROWS = CLEAN.split("\n", 1)
SAVED = {
    "clean": CLEAN,
    "no last newline": CLEAN.strip(),
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16 tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "windows title": ("Résumé of run 5\n" + CLEAN).encode("cp1252"),
    "windows title of even length": ("Résumé of run 15\n" + CLEAN).encode("cp1252"),
    "greek title": "χ_eff ≈ 0, M☉\n" + CLEAN,
    "big-endian": CLEAN.encode("utf-16-be"),
    "no-break spaces": CLEAN.replace(",", "\xa0"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "decimal commas and tabs": CLEAN.replace(",", "\t").replace(".", ","),
    "quoted decimal commas": HEADER + '\n"30,5",25,"0,4","0,125"\n10,"8,25","0,1",0\n',
    "excel's hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "case and spaces": " Mass 1 Source , MASS_2_SOURCE,Redshift ,A_1\n" + ROWS.replace(",", " , "),
    "numpy": "# " + CLEAN.replace(",", "   ").replace("\n", "\n  ").replace("0.4", "4.0e-01"),
    "comments": "# mass_1_source and redshift are below\n#" + CLEAN.replace("\n10", "\n# a remark\n#1,2,3,0\n10"),
    "title rows": "Run 5, with mass_1 and redshift\n,,,\n\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n  \n"),
    "trailing delimiters": HEADER + "\n" + ROWS.replace("\n", ",\n"),
    "everything quoted": "".join(",".join(f'"{c}"' for c in line.split(",")) + "\n" for line in CLEAN.splitlines()),
    "dashes": HEADER + "\n--,--,--,--\n" + ROWS,
    "fortran": CLEAN.replace("0.4", "4.0D-01"),
}
UNCLEAR = {
    "no header": (ROWS, "header"),
    "empty": ("", "empty"),
    "short row": (CLEAN + "30,25\n", "2 cells"),
    "bare decimal commas": (HEADER + "\n30,5,25,0,4,0\n", "6 cells"),
    "two marks": (CLEAN.replace(",", ";").replace("0.4", "0,4"), "'0,4'"),
    "thousands": ("mass_1\tmass_2\tluminosity_distance_mpc\n30\t25\t2,200\n", "'2,200'"),
    "wrong units": (HEADER + "\nMpc,Msun,,\n" + ROWS, "Mpc"),
    "repeated column": (CLEAN.replace("a_1", "redshift"), "twice"),
    "spreadsheet error": (CLEAN.replace("10,", "#DIV/0!,"), "#DIV/0!"),
}


def encoded(content):
    return content if isinstance(content, bytes) else content.encode()


def predicted(o3, tmp_path, content, name="in.txt"):
    (tmp_path / name).write_bytes(encoded(content))
    predict_file(lambda: o3, TableJob(), open_table(tmp_path / name, is_known), tmp_path / "out.csv")
    return list(csv.DictReader(io.StringIO((tmp_path / "out.csv").read_text())))


@pytest.mark.parametrize("form", SAVED)
def test_a_table_as_it_is_saved_gives_the_clean_answer(o3, server, tmp_path, form):
    expected = o3.predict(VALUES).tolist()
    assert [float(row["pdet"]) for row in predicted(o3, tmp_path, SAVED[form])] == expected
    assert (
        server.post("/pdet", content=encoded(SAVED[form]), headers={"Content-Type": "text/csv"}).json()["pdet"]
        == expected
    )


@pytest.mark.parametrize("form", UNCLEAR)
def test_an_unclear_table_gets_its_cause(o3, server, tmp_path, form):
    content, words = UNCLEAR[form]
    with pytest.raises(InvalidInputError, match=words):
        predicted(o3, tmp_path, content)
    assert [path.name for path in tmp_path.iterdir()] == ["in.txt"]
    response = server.post("/pdet", content=content, headers={"Content-Type": "text/csv"})
    assert (response.status_code, words in response.json()["detail"]) == (422, True)


@pytest.mark.parametrize("label", ["é", "Ångström", "M☉", "双星", "a\xa0b"])
@pytest.mark.parametrize("is_first", [True, False])
def test_a_label_keeps_its_letters_wherever_the_sample_ends(monkeypatch, label, is_first):
    cells = [[label, "mass_1", "z"], [label, "30", "0.4"]]
    content = "".join(",".join(row if is_first else row[::-1]) + "\n" for row in cells)
    for size in range(16, 48, 4):
        monkeypatch.setattr(encoding, "_SAMPLE", size)
        assert read(content.encode())[label].to_pylist() == [label]
    if max(label) < "\xff":
        assert read(content.encode("cp1252"))[label].to_pylist() == [label]


@pytest.mark.parametrize("codec", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("label", ["é", "M☉", "双星", "χ_eff", "30°", "−0.3", "±"])
def test_a_tiny_file_keeps_its_letters_in_every_form_of_unicode(label, codec):
    for content in (f"{label},mass_1,z\n{label},30,0.4\n", f"z,mass_1,{label}\n0.4,30,{label}\n", f"{label}\n{CLEAN}"):
        assert encoding.decoded(content.encode(codec)) == content


def test_a_tiny_file_may_end_as_dos_ends_them():
    assert read(b"mass_1,z\r\n30,0.4\r\n\x1a").to_pylist() == [{"mass_1": "30", "z": "0.4"}]


def test_gzip(o3, tmp_path):
    assert predicted(o3, tmp_path, gzip.compress(CLEAN.encode()), "in.csv.gz") == predicted(o3, tmp_path, CLEAN)


def test_other_columns_are_kept_and_stay_text(o3, tmp_path):
    labels = ["007", 'a, "b"\nc', "=1+1", "-3.5", "@home"]
    lines = io.StringIO()
    csv.writer(lines).writerows([["+label", "mass_1", "mass_2", "z"], *([label, 30, 25, 0.4] for label in labels)])
    rows = predicted(o3, tmp_path, lines.getvalue())
    assert [row["'+label"] for row in rows] == ["007", 'a, "b"\nc', "'=1+1", "-3.5", "'@home"]


def test_chunks_break_between_rows_and_errors_count_from_the_top(monkeypatch):
    monkeypatch.setattr(text, "_SAMPLE_CHARACTERS", 200)
    monkeypatch.setattr(text, "_CHUNK_CHARACTERS", 53)
    content = "mass_1;mass_2;label\n" + "".join(f'{n},5;25;"two\nlines"\n' for n in range(100))
    table = pa.concat_tables(text.read_text(io.BytesIO(content.encode()), is_known))
    assert table["mass_1"].to_pylist() == [f"{n}.5" for n in range(100)]
    assert set(table["label"].to_pylist()) == {"two\nlines"}
    with pytest.raises(InvalidInputError, match="mass_1, row 100"):
        list(text.read_text(io.BytesIO(f"{content}1.234;25;x\n".encode()), is_known))


def read(content):
    return pa.concat_tables(text.read_text(io.BytesIO(content), is_known))


@given(
    st.lists(st.tuples(st.floats(allow_nan=False), st.floats(allow_nan=False)), max_size=8),
    st.sampled_from([(",", "."), ("\t", "."), (";", "."), (";", ","), (" ", "."), ("|", ".")]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32"]),
)
def test_numbers_come_back_exactly(rows, marks, newline, codec):
    delimiter, point = marks
    lines = [["mass_1", "redshift"], *([repr(value).replace(".", point) for value in row] for row in rows)]
    columns = table_columns(read(newline.join(map(delimiter.join, lines)).encode(codec))).values
    assert np.column_stack([columns["mass_1"], columns["redshift"]]).tolist() == list(map(list, rows))


@given(st.lists(st.text(st.characters(exclude_categories=["Cs"], exclude_characters="\0\r")), max_size=5))
def test_written_text_reads_back_as_text(labels):
    table = pa.table(
        {"mass_1": [30] * len(labels), "mass_2": [25] * len(labels), "label": pa.array(labels, pa.string())}
    )
    for written, label in zip(read(csv_bytes(table))["label"].to_pylist(), labels, strict=True):
        assert written in (label, f"'{label}")
        assert not written.startswith(("=", "@"))


@given(
    st.lists(
        st.sampled_from([*(bytes([c]) for c in b'\n\r,;"\t #.1e-\0\xff'), b"mass_1", b"z", CLEAN.encode()])
        | st.binary(max_size=4)
    )
)
def test_any_bytes_give_a_table_or_a_cause(pieces):
    try:
        columns = table_columns(read(b"".join(pieces)))
    except InvalidInputError:
        return
    assert all(column.shape == (columns.rows,) for column in columns.values.values())
