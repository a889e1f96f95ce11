"""The names of labels: their spellings, their renames and their parents."""

from collections.abc import Iterable, Mapping, Sequence

from rcdh_keras.data.labelling.names import folded
from rcdh_keras.library.catalogue.records import OF_A_NAME, Label, Statement, as_text, listed
from rcdh_keras.library.catalogue.tables import Tables


class Labels:
    """Spellings that differ only in case are one label. It reads only the rows that it needs.

    Attributes:
        is_changed: Whether a label got another name or parents, which the index must learn.
    """

    def __init__(self, tables: Tables) -> None:
        self._tables, self.is_changed = tables, False
        self._rows: dict[str, Label | None] = {}
        self._origins: dict[str, str] = {}

    def name(self, spelling: str) -> str:
        return row.name if (row := self._row(spelling)) else spelling

    def names(self, spellings: Iterable[str]) -> list[str]:
        return list(dict.fromkeys(map(self.name, spellings)))

    def knows(self, spelling: str) -> bool:
        return self._row(spelling) is not None

    def spellings(self, name: str) -> list[str]:
        return [row.spelling for row in self._tables.each(Label, "name = ?", name)]

    def origin(self, spelling: str) -> str:
        """What it was called before any rename to a new name. The log speaks of it so.

        Libraries then agree on it, whether they have heard of a rename or not.
        """
        if spelling not in self._origins:
            where = "place = 0 AND kind = ? AND label = ? AND value = label AND id < ? ORDER BY id"
            origin, before = spelling, "g"  # Later than any id.
            while step := self._tables.first(Statement, f"{where} DESC", OF_A_NAME, origin, before):
                if self.name(step.was) != self.name(spelling):
                    break
                origin, before = step.was, step.id
            self._origins[spelling] = origin
        return self._origins[spelling]

    def renames(self) -> dict[str, str]:
        return {row.spelling: row.name for row in self._tables.each(Label, "spelling != name")}

    def learn(self, spelling: str, first_name: str = "", path: Sequence[str] = ()) -> str:
        """Its name. The first spelling of a label becomes that."""
        row = self._row(spelling)
        if not (row and row.spelling == spelling and (row.path or not path)):
            first = row.first_name if row else first_name or spelling
            name, leaf = row.name if row else self.name(first), folded(path[-1]) if path else ""
            levels = as_text(path) if path else ""
            self._keep(Label(spelling, name, first, levels, folded(spelling), leaf))
        return self.name(spelling)

    def learn_with_parents(self, spelling: str, path: Sequence[str]) -> str:
        """The spelling to keep. A name that another parent's child has gets its parents too."""
        parents = list(map(self.learn, path[:-1]))
        for known in self._tables.all(Label, "leaf != '' AND leaf = ?", folded(path[-1])):
            if list(map(self.name, listed(known.path)[:-1])) == parents:
                return (
                    spelling if self.learn(spelling, known.spelling) == known.name else known.name
                )
        if self.path(self.name(spelling))[-2:-1] not in ([], parents[-1:]):
            spelling = "/".join(path)
        self.learn(spelling, path=path)
        return spelling

    def path(self, name: str) -> list[str]:
        """Its levels by their present names."""
        row = self._tables.first(Label, "name = ? AND path != '' ORDER BY spelling != name", name)
        if row is None:
            return [name]
        *parents, leaf = listed(row.path)
        return [*map(self.name, parents), leaf if name.endswith(f"/{leaf}") else name]

    def at(self, path: Sequence[str]) -> str:
        """The name of the label that a keyword with these levels stands for."""
        rows = self._tables.all(Label, "leaf != '' AND leaf = ?", folded(path[-1]))
        levels = list(map(self.name, path))
        return next((row.name for row in rows if self.path(row.name) == levels), levels[-1])

    def paths(self) -> dict[str, tuple[str, ...]]:
        rows = self._tables.all(Label, "path != ''")
        return {row.name: tuple(self.path(row.name)) for row in rows}

    def fold(self) -> list[str]:
        """Give each the name that the log comes to. Returns the spellings whose name changed."""
        said = self._tables.all(Statement, "place = 0 AND kind = ? ORDER BY id", OF_A_NAME)
        for spelling in (name for one in said for name in (one.label, one.value)):
            self.learn(spelling)
        self._origins.clear()
        latest, changed = {folded(one.label): one for one in said}, []
        for row in self._tables.all(Label):
            name = _last_name(row.spelling if row.key in latest else row.first_name, latest)
            if name != row.name:
                self._keep(row._replace(name=name))
                changed.append(row.spelling)
        return changed

    def _row(self, spelling: str) -> Label | None:
        if spelling not in self._rows:
            where = "key = ? ORDER BY spelling != ?"
            self._rows[spelling] = self._tables.first(Label, where, folded(spelling), spelling)
        return self._rows[spelling]

    def _keep(self, row: Label) -> None:
        self.is_changed |= bool(row.path or row.name != row.spelling or self.knows(row.spelling))
        self._tables.put(row)
        self._rows.clear()


def _last_name(name: str, latest: Mapping[str, Statement]) -> str:
    """Two libraries' renames may form a ring, in which the latest counts."""
    passed: list[Statement] = []
    while (step := latest.get(folded(name))) and step not in passed:
        passed.append(step)
        name = step.value
    return max(passed[passed.index(step) :]).value if step else name
