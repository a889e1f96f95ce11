"""Words as people type them."""

# ruff: noqa: RUF001

import pytest
from hypothesis import given
from hypothesis import strategies as st

import rcdh_keras as rk
from rcdh_keras.library.query.parser import QueryParser

NAMES = "sky,people,clouds,baby,car,house,sunset,plant_life,Café,no entry,leaf,dog,dog_r1,bus,-1"
NAMES += ",bird,tree,male,angel,red,猫,海,Işık,Rex,C++,St. Louis,rock & roll,AC/DC"
READER, TEXT_READER = (
    QueryParser(
        {name: name for name in NAMES.split(",")},
        lambda text: ["x/a.jpg"] * (text in ("a 1.jpg", "IMG_1", "2")),
        takes_text,
    )
    for takes_text in (False, True)
)


@pytest.mark.parametrize(
    ("text", "words", "without", "unknown"),
    [
        ("Skies", "sky", "", ""),
        ("babies and a cloud", "baby,clouds", "", ""),
        ("leaves, buses; person", "leaf,bus,people", "", ""),
        ("sunest over the houses", "sunset,house", "", "over"),
        ("plant-life cafe", "plant_life,Café", "", ""),
        ("sky -people", "sky", "people", ""),
        ("sky, no peolpe or dogs, car", "sky,car", "people,dog", ""),
        ("sky without blue cars", "sky", "car", "blue"),
        ("sky with no cats and a dog", "sky,dog", "", "cats"),
        ("no entry at sunset", "no entry,sunset", "", ""),
        ("-1", "-1", "", ""),
        ("dog r1 horse", "dog_r1", "", "horse"),
    ],
)
def test_phrases(text, words, without, unknown):
    found = READER.read([text], [])
    assert list(map(",".join, (found.words, found.without, found.unknown))) == [
        words,
        without,
        unknown,
    ]
    assert all(name in str(found) for name in (*found.words, *found.unknown, *found.guesses))


@pytest.mark.parametrize(
    "text", ["cat", "horse", "ski", "dog_r2", "", "no", "the", "three", "maple", "angle"]
)
def test_an_unknown_word_is_not_taken_for_another(text):
    with pytest.raises(rk.InputError, match="nearest names"):
        READER.read([text], [])


def meaning(reader, text):
    return str(reader.read([text], [])).removeprefix("Understood as: ").partition(". Took")[0]


@pytest.mark.parametrize(
    ("text", "due"),
    [
        ("without people and cars", "no people, no car"),
        ("sky without people, cars and dogs", "sky, no people, no car, no dog"),
        ("sky without a car and a dog", "sky, no car, no dog"),
        ("sky without red cars", "sky, no red, no car"),
        ("no people sunset", "sunset, no people"),
        ("no people at sunset", "sunset, no people"),
        ("neither birds nor dogs", "no bird, no dog"),
        *(
            (f"sky {no}people", "sky, no people")
            for no in ("excluding ", "w/o ", "!", "- ", "but not ", "NOT ", "apart from any ")
        ),
        ("sky -people cars", "sky, car, no people"),
        ("bird or dog", "bird or dog"),
        ("bird/dog", "bird or dog"),
        ("cars, dogs or birds at sunset", "sunset, car or dog or bird"),
        ("sunset with a bird or a dog", "sunset, bird or dog"),
        *((text, "sky") for text in ("sky.", "(sky)", "sky?!", "«sky»", "ｓｋｙ", "sky…")),
        *((f"猫{mark}海", "猫, 海") for mark in "，、；和"),
        *((text, "Işık") for text in ("ışık", "IŞIK", "isik")),
        ("c++, st louis; rock & roll ac/dc", "C++, St. Louis, rock & roll, AC/DC"),
    ],
)
def test_labels_are_read_alike_with_and_without_a_text_tower(text, due):
    assert meaning(READER, text).rstrip(".") == meaning(TEXT_READER, text).rstrip(".") == due


@pytest.mark.parametrize(
    "text",
    [
        "three",
        "sunest",
        "A man, wearing a hat, sits under a tree.",
        "a hot dog",
        "a red or blue car",
        "a no parking sign",
        'a sign that says "no dogs"',
        "2 dogs",
        "Paris - the old town",
        "一只猫，在沙发上",
        "🐶",
    ],
)
def test_anything_else_goes_to_the_tower_as_it_was_typed(text):
    found = TEXT_READER.read([text], [])
    assert found.words == found.texts == [text] and not (found.without or found.doubts())


@pytest.mark.parametrize(
    ("text", "due"),
    [
        ("a street without cars at night", '"a street at night", no car'),
        ("a man with no shirt riding a bike", '"a man riding a bike", no "shirt"'),
        ("beach without umbrellas or small boats", '"beach", no "umbrellas", no "small boats"'),
        ('beach -"palm trees"', '"beach", no "palm trees"'),
        ("a dog or a giraffe", 'dog or "a giraffe"'),
        ("dog, in the snow", 'dog, "in the snow"'),
        ("rex on the beach", 'Rex, "rex on the beach"'),
        ('"dog"', '"dog"'),
        ("IMG_1 at night", 'the file x/a.jpg, "at night"'),
    ],
)
def test_sentences_with_labels_and_exclusions(text, due):
    assert meaning(TEXT_READER, text).rstrip(".") == due


@pytest.mark.parametrize("reader", [READER, TEXT_READER])
@pytest.mark.parametrize("words", [["sky " * 126], ["sky " * 10**6], ["sky x"] * 101])
def test_a_long_query_is_refused_and_not_cut(reader, words):
    with pytest.raises(rk.InputError, match="up to 500 characters"):
        reader.read(words, [])


PIECES = ["no", "or", "and", "a", ",", ";", "-", "!", '"', " ", " ", " ", "sky", "x", "w/o", "猫"]


@given(st.lists(st.sampled_from(PIECES), max_size=12).map("".join) | st.text(max_size=20))
def test_any_text_is_read_or_refused(text):
    for reader in (READER, TEXT_READER):
        for words, without in (([text], []), ([], [text])):
            try:
                found = reader.read(words, without)
            except rk.InputError:
                continue
            assert found.words or found.without or found.photos
            assert {*found.words, *found.without} - {*found.texts} <= {*NAMES.split(",")}
