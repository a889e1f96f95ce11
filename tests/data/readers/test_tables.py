import csv
import io
import json
import unicodedata

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rcdh_keras as rk

TAGS = {
    "a.jpg": {"cat", "café"},
    "my dir/é 1.png": {"dog", "cat"},
    "c.JPG": set(),
    "d.jpg": {"dog"},
}
CLEAN = "image,labels\na.jpg,cat|café\nmy dir/é 1.png,dog|cat\nc.JPG,\nd.jpg,dog\n"
FLAGS = "image,cat,dog,café\na.jpg,1,0,1\nmy dir/é 1.png,1,1,0\nc.JPG,0,0,0\nd.jpg,0,1,0\n"
LIST = "a.jpg 1 0 1\nmy dir/é 1.png 1 1 0\nc.JPG 0 0 0\nd.jpg 0 1 0\n"


def tags(photos):
    return {id: set(photos.labels_of(row)) for row, id in enumerate(photos.ids)}


def read(folder, content, name="labels.csv", **options):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return tags(rk.data.load(folder / name, **options))


def rows(cell, header=("image", "labels"), **dialect):
    file = io.StringIO()
    csv.writer(file, **dialect).writerows(
        [header, *((id, cell(sorted(t))) for id, t in TAGS.items())]
    )
    return file.getvalue()


def numbered(text, title):
    return "".join(f"{n - 1 if n else title},{line}\n" for n, line in enumerate(text.splitlines()))


LAYOUTS = {
    "bar": CLEAN,
    "comma": rows(", ".join),
    "semicolon": rows(";".join),
    "commas in a semicolon file": rows(",".join, delimiter=";"),
    "spaces": rows(" ".join, ("image_name", "tags")),
    "python list": rows(repr),
    "numpy list": rows(lambda names: repr(names).replace(",", "")),
    "tsv": rows(",".join, delimiter="\t"),
    "unquoted commas": CLEAN.replace("|", ","),
    "no header": CLEAN.partition("\n")[2],
    "unknown header": CLEAN.replace("image,labels", "Bild,Motive"),
    "labels first": "".join(",".join(line.split(",")[::-1]) + "\n" for line in CLEAN.splitlines()),
    "flags": FLAGS,
    "true and false": FLAGS.replace(",1", ",TRUE").replace(",0", ",false"),
    "floats": FLAGS.replace(",1", ",1.0").replace(",0", ",0.0"),
    "exponents": FLAGS.replace(",1", ",1.00E+00"),
    "crosses": FLAGS.replace(",1", ",x").replace(",0", ","),
    "one row a label": "file,label\n"
    + "".join(f"{id},{tag}\n" for id in TAGS for tag in TAGS[id] or [""]),
    "numbered columns": CLEAN.replace("labels", "label_1,label_2").replace("|", ","),
    "other columns": "fname,labels,is_valid\n" + CLEAN.partition("\n")[2].replace("\n", ",True\n"),
    "json lines": "\n".join(
        json.dumps({"file_name": id, "tags": list(t)}) for id, t in TAGS.items()
    ),
    "json flags": "\n".join(
        json.dumps({"path": id} | dict.fromkeys(t, True)) for id, t in TAGS.items()
    ),
    "json array": json.dumps(
        [{"image": id, "labels": list(t)} for id, t in TAGS.items()], indent=2
    ),
    "list with a header": "path cat dog café\n" + LIST,
}
HABITS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "code page": lambda text: text.encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "blank rows": lambda text: "\n" + text.replace("\n", "\n\n"),
    "title": lambda text: "Holiday photos\n\n" + text,
    "backslashes": lambda text: text.replace("/", "\\"),
    "decomposed": lambda text: unicodedata.normalize("NFD", text),
    "trailing spaces": lambda text: text.replace("\n", "  \n"),
}
TABLE_HABITS = {
    "semicolons": lambda text: text.replace(",", ";"),
    "declared delimiter": lambda text: "sep=;\n" + text.replace(",", ";"),
    "empty cells": lambda text: "Photos,,,\n,,,\n" + text.replace("\n", ",\n") + ",,,\n",
    "title with a comma": lambda text: "Photos, March 2024\n" + text,
    "pandas index": lambda text: numbered(text, ""),
    "named index": lambda text: numbered(text, "No."),
    "header case": lambda text: text.replace("image", "Image").replace("labels", "LABELS"),
    "stray spaces": lambda text: text.replace(",", " , ").replace("|", " | "),
}
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(tmp_path, layout):
    assert read(tmp_path, LAYOUTS[layout], "labels.txt") == TAGS


@pytest.mark.parametrize("text", [CLEAN, FLAGS], ids=["lists", "flags"])
@pytest.mark.parametrize("habit", HABITS | TABLE_HABITS)
def test_tables_as_people_save_them(tmp_path, text, habit):
    assert read(tmp_path, (HABITS | TABLE_HABITS)[habit](text)) == TAGS


@pytest.mark.parametrize("habit", HABITS)
def test_lists_as_people_save_them(tmp_path, habit):
    (tmp_path / "label_names.txt").write_text("cat\ndog\ncafé\n")
    assert read(tmp_path, HABITS[habit](LIST)) == TAGS


@pytest.mark.parametrize(
    ("names", "page"),
    [
        (["собака", "кошка", "небо"], "cp1251"),
        (["Größe", "été", "niño"], "cp1252"),
        (["ねこ", "いぬ", "自動車"], "cp932"),
    ],
)
def test_code_pages_are_guessed_aloud(tmp_path, names, page):
    with pytest.warns(UserWarning, match="--encoding"):
        assert read(tmp_path, f"image,labels\na.jpg,{'|'.join(names)}".encode(page)) == {
            "a.jpg": set(names)
        }


def test_xlsx(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet()
    for row in [["Photos"], [], ["Image", "cat", "dog", "café"]]:
        sheet.append(row)
    for id, names in TAGS.items():
        sheet.append([id, "cat" in names, float("dog" in names), 1 if "café" in names else None])
    book.save(tmp_path / "labels.xlsx")
    assert tags(rk.data.load(tmp_path / "labels.xlsx")) == TAGS


def test_spaces_inside_a_label(tmp_path):
    text = "image,label\na.jpg,golden retriever\nb.jpg,labrador retriever\n"
    assert read(tmp_path, text)["a.jpg"] == {"golden retriever"}
    assert read(tmp_path, text, separator="space")["a.jpg"] == {"golden", "retriever"}
    with pytest.raises(ValueError, match=r"line 2.*--separator"):
        read(tmp_path, text.replace("label\n", "labels\n"))


def test_ids_without_extensions_and_numbers_as_labels(tmp_path):
    (tmp_path / "train").mkdir()
    (tmp_path / "train/ab-1.PNG").touch()
    assert read(tmp_path, "Id,Target\nab-1,16 0\nab-2,1\n") == {"ab-1": {"16", "0"}, "ab-2": {"1"}}
    assert (
        rk.data.load(tmp_path / "labels.csv", tmp_path / "train")
        .paths[0]
        .endswith("train/ab-1.PNG")
    )
    assert read(tmp_path, "image,label\na.jpg,0\nb.jpg,1\n") == {"a.jpg": {"0"}, "b.jpg": {"1"}}


def test_flags_name_the_columns(tmp_path):
    text = "small,large,who,what\ns.jpg,l.jpg,ann,cat\n"
    assert read(tmp_path, text, image_column="Large", label_columns=["what"]) == {"l.jpg": {"cat"}}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (FLAGS.replace("d.jpg,0,1", "d.jpg,0,7"), "line 5: column dog holds '7'"),
        (FLAGS.replace("c.JPG,0,", "c.JPG,"), "line 4: has 3 cells"),
        (FLAGS.replace("c.JPG,0,", "c.JPG,0,0,"), "line 4: has more cells"),
        (FLAGS.replace("café", "cat"), "two columns are named 'cat'"),
        (CLEAN.replace("dog|cat", "dog;cat"), "--separator"),
        (CLEAN.replace("dog|cat", '"dog'), "line 3: a quote is not closed"),
        (CLEAN.replace("dog|cat", "['dog'"), "line 3: .* not a whole list"),
        (CLEAN.replace("d.jpg", ""), "line 5: the photo's name is missing"),
        ("small,large\ns.jpg,l.jpg\n", "--image-column"),
        ("image,who,what\na.jpg,ann,cat\n", "--label-column"),
        (LIST.replace("a.jpg 1 0 1", "a.jpg 1 0"), "line 1: has 2 label columns"),
        (LIST.replace("c.JPG 0", "c.JPG 2"), "line 3: found '2'"),
        ('{"image": "a.jpg"}\n\n{"image": oops}\n', "line 3: not valid JSON"),
        ("image,labels\n", "no photos"),
        ("", "no photos"),
        (CLEAN.encode() + b"e.jpg,d\xf6g", "line 6: not valid utf-8"),
        (bytes(range(256)), "not a text file"),
        ("image,labels\na.jpg," + "|".join(map(str, range(20_001))), "--top-labels"),
    ],
    ids=range(18),
)
def test_damage_is_named(tmp_path, text, message):
    with pytest.raises(rk.InputError, match=rf"labels\.csv.*{message}"):
        read(tmp_path, text)


NAMES = st.text("abcé日'_-", min_size=2, max_size=6).filter(lambda name: name[0] != "'")


@given(
    st.dictionaries(
        st.text("abé 1,'", max_size=6).map(lambda s: f"p{s}.jpg"),
        st.sets(NAMES, max_size=4),
        min_size=1,
    ),
    st.sampled_from(",;\t"),
    st.sampled_from([",".join, ";".join, "|".join, repr, json.dumps]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_any_table_is_read_back(tmp_path_factory, expected, delimiter, cell, encoding):
    file = io.StringIO()
    csv.writer(file, delimiter=delimiter).writerows(
        [("path", "labels"), *((id, cell(list(t))) for id, t in expected.items())]
    )
    assert read(tmp_path_factory.mktemp("table"), file.getvalue().encode(encoding)) == expected


@given(
    st.lists(st.lists(st.sampled_from("01"), min_size=3, max_size=3), min_size=1),
    st.sampled_from([" ", "  ", "\t", ","]),
)
def test_any_list_is_read_back(tmp_path_factory, matrix, gap):
    text = "".join(
        gap.join([f"a b/{row} 1.jpg", *flags]) + "\n" for row, flags in enumerate(matrix)
    )
    found = read(tmp_path_factory.mktemp("list"), text)
    assert list(found.values()) == [
        {f"column_{at}" for at in range(3) if flags[at] == "1"} for flags in matrix
    ]


@given(
    st.sampled_from(list(LAYOUTS.values())),
    st.integers(0, 200),
    st.integers(0, 9),
    st.binary(max_size=3),
)
def test_a_mangled_file_is_read_or_refused_but_never_crashes(
    tmp_path_factory, text, at, cut, noise
):
    data = text.encode()
    try:
        assert read(tmp_path_factory.mktemp("mangled"), data[:at] + noise + data[at + cut :])
    except rk.InputError as error:
        assert "labels.csv" in str(error)


def test_a_few_words_tell_the_code_page_of_a_long_file(tmp_path):
    rows = [f"IMG_{n}.jpg,{'собака|кошка' if n == 333 else 'dog'}" for n in range(3000)]
    with pytest.warns(UserWarning, match="read as cp1251"):
        found = read(tmp_path, "\n".join(["image,labels", *rows]).encode("cp1251"))
    assert found["IMG_333.jpg"] == {"собака", "кошка"}


@pytest.mark.parametrize(
    ("encoding", "words"),
    [
        ("cp1250", "kočka řeka moře"),
        ("cp1250", "pies łąka słońce"),
        ("cp1252", "café crème"),
        ("cp1252", "año niño"),
        ("cp1252", "Größe été niño"),
    ],
)
def test_the_two_latin_code_pages_are_told_apart(tmp_path, encoding, words):
    with pytest.warns(UserWarning, match="is not Unicode"):
        found = read(tmp_path, f"image,labels\na.jpg,{words.replace(' ', '|')}".encode(encoding))
    assert found["a.jpg"] == set(words.split())


@pytest.mark.filterwarnings("error")
def test_to_state_utf8_is_no_mistake(tmp_path):
    assert read(tmp_path, CLEAN.encode(), encoding="utf-8") == TAGS
