"""Random days of three libraries over one folder, against a plain model of what people said."""

import itertools
import os
import random
import shutil
import time
from unittest import mock

import pytest
from lxml import etree

import rcdh_keras as rk
from rcdh_keras.library.catalogue.log import clock_of
from rcdh_keras.library.catalogue.records import Statement
from tests.library.stand_ins import colours

IDS, WORDS = [f"{number}.jpg" for number in range(4)], ["ash", "elm, old", "fir", "oak"]
IS_IN, NAME = object(), object()
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


class Model:
    """What one library has heard: `(time, key, value)`. For each key, the latest counts."""

    def __init__(self):
        self.heard, self.undos = set(), []

    def value(self, key, default=None):
        said = [(when, value) for when, about, value in self.heard if about == key]
        return max(said, key=lambda one: one[0])[1] if said else default

    def name(self, word):
        return self.value((NAME, word), word)

    def state(self):
        """Of each photo that is in, its labels and those that it lacks."""
        return {
            id: tuple({self.name(w) for w in WORDS if self.value((id, w)) == v} for v in "+-")
            for id in IDS
            if self.value((id, IS_IN), True)
        }


def state(library):
    return {one.id: ({*one.labels}, {*one.absent_labels}) for one in library.index.entries()}


class Days:
    def __init__(self, seed, top):
        self.random, self.top, self.ahead = random.Random(seed), top, 0
        self.places = [top.parent / name for name in "abc"]
        self.libraries = [rk.Library(place, colours()) for place in self.places]
        self.models = [Model() for _ in self.places]
        for library in self.libraries:
            library.add(top)

    def say(self, n, key, value, default=None):
        """The library's clock orders it, and must be later than all that it has heard."""
        last = self.libraries[n]._store.read(
            lambda own, _: own.first(Statement, "1 ORDER BY id DESC")
        )
        model, when = self.models[n], clock_of(last.id)
        assert all(when > earlier for earlier, *_ in model.heard)
        model.undos.append(
            (self.libraries[n].changes()[0]["number"], key, model.value(key, default))
        )
        model.heard.add((when, key, value))

    def some_photo(self, n):
        return self.random.choice(sorted(self.models[n].state()))

    def edit(self, n):
        model, word, verdict = (
            self.models[n],
            *map(self.random.choice, (WORDS, ["+", "+", "-", None])),
        )
        if model.value((id := self.some_photo(n), word)) != verdict:
            field = {"+": "add", "-": "remove", None: "forget"}[verdict]
            self.libraries[n].edit([rk.Edit(id, **{field: [model.name(word)]})])
            self.say(n, (id, word), verdict)

    def remove(self, n):
        if (id := self.some_photo(n)) != IDS[0]:
            self.libraries[n].remove(id)
            self.say(n, (id, IS_IN), False, True)

    def rename(self, n):
        """Each word is renamed in one library only, so that the model needs no rings."""
        word, model = WORDS[n], self.models[n]
        if model.name(word) == word and word in self.libraries[n].label_counts()[0]:
            self.libraries[n].rename_label(word, f"big {word}")
            self.say(n, (NAME, word), f"big {word}", word)

    def undo(self, n):
        if undos := self.models[n].undos:
            number, key, was = undos.pop(self.random.randrange(len(undos)))
            self.libraries[n].undo(number)
            self.say(n, key, was, key[1] if key[0] is NAME else key[1] is IS_IN or None)
            undos.pop()

    def catch_up(self, n, other=None):
        other = self.random.choice([m for m in range(3) if m != n]) if other is None else other
        if self.random.random() < 0.5:
            self.libraries[n].add(self.places[other])
        else:
            rk.merge([self.places[other]], self.places[n])
            self.libraries[n] = rk.Library(self.places[n], colours())
        self.models[n].heard |= self.models[other].heard

    def move(self, n):
        new = self.places[n].with_name(f"{self.places[n].name}+")
        (library := rk.Library(new, colours())).add(self.places[n])
        shutil.rmtree(self.places[n])
        self.libraries[n], self.places[n] = library, new

    def lose_the_catalogue(self, n):
        (self.places[n] / "catalogue.sqlite").write_bytes(b"noise" * 999)
        self.libraries[n] = rk.Library(self.places[n], colours())
        self.catch_up(n)
        self.models[n].undos.clear()

    def update(self, n):
        """The first library's sidecars then tell it nothing that its log has not."""
        if n:
            self.catch_up(n, 0)
        self.libraries[n].update()

    def jump(self, _):
        self.ahead = self.random.randint(-3, 3) * 10**13

    def another_tool(self, _):
        """It takes a keyword out of one field of a sidecar that the first library has written."""
        library, model = self.libraries[0], self.models[0]
        library.write_xmp()
        id = self.some_photo(0)
        if words := [word for word in WORDS if model.value((id, word)) == "+"]:
            word, tree = self.random.choice(words), etree.parse(file := self.top / f"{id}.xmp")
            field = self.random.choice(["subject", "hierarchicalSubject", "TagsList"])
            for item in tree.findall(f".//{{*}}{field}//{{*}}li"):
                if item.text == model.name(word):
                    item.getparent().remove(item)
            tree.write(file)
            os.utime(file, ns=(time.time_ns(),) * 2)
            library.update()
            self.say(0, (id, word), None)
            library.write_xmp()


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(n, marks=pytest.mark.slow) for n in range(2, 12))]
)
def test_libraries_agree_with_the_model_and_after_an_exchange_with_each_other(seed, top):
    days, real = Days(seed, top), time.time_ns
    steps = [days.edit] * 6 + [days.undo, days.catch_up, days.update] * 2
    steps += [
        days.remove,
        days.rename,
        days.move,
        days.jump,
        days.lose_the_catalogue,
        days.another_tool,
    ]
    with mock.patch("time.time_ns", lambda: real() + days.ahead):
        for _ in range(60):
            (step := days.random.choice(steps))(n := days.random.randrange(3))
            print(step.__name__, n, days.models[n].undos[-1:])
            for library, model in zip(days.libraries, days.models, strict=True):
                assert state(library) == model.state()
        pairs = list(itertools.permutations(range(3), 2))
        for n, other in days.random.sample(pairs, len(pairs)):
            days.catch_up(n, other)
    for library in days.libraries:
        assert state(library) == days.models[0].state()
