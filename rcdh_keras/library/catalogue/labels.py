"""The names of labels: their spellings, their renames and their parents."""

from collections.abc import Iterable, Sequence

from rcdh_keras.data.labelling.names import folded
from rcdh_keras.library.catalogue.records import Label, as_text, listed
from rcdh_keras.library.catalogue.tables import Tables


class Labels:
    """Spellings that differ only in case are one label."""

    def __init__(self, tables: Tables) -> None:
        self._tables = tables
        self._rows: dict[str, Label] = {}
        self._names: dict[str, str] = {}
        self._paths: dict[str, tuple[str, ...]] = {}
        self._by_leaf: dict[str, dict[str, tuple[str, ...]]] = {}
        self._read()

    def name(self, spelling: str) -> str:
        row = self._rows.get(spelling)
        return row.name if row else self._names.get(folded(spelling), spelling)

    def names(self, spellings: Iterable[str]) -> list[str]:
        return list(dict.fromkeys(map(self.name, spellings)))

    def knows(self, spelling: str) -> bool:
        return folded(spelling) in self._names

    def rows(self, name: str) -> list[Label]:
        return [row for row in self._rows.values() if row.name == name]

    def renames(self) -> dict[str, str]:
        return {row.spelling: row.name for row in self._rows.values() if row.spelling != row.name}

    def learn(self, spelling: str) -> str:
        """Its name. The first spelling of a label becomes that."""
        if spelling not in self._rows:
            self._keep(Label(spelling, self.name(spelling)))
        return self.name(spelling)

    def learn_with_parents(self, spelling: str, path: Sequence[str]) -> str:
        """The spelling to keep. A name that another parent's child has gets its parents too."""
        for level in path[:-1]:
            self.learn(level)
        for name, known in self._by_leaf.get(folded(path[-1]), {}).items():
            if self._is_at(known, path):
                self._keep(self._rows.get(spelling) or Label(spelling, name))
                return spelling if self.name(spelling) == name else name
        if self.path(self.name(spelling))[-2:-1] not in ([], [self.name(path[-2])]):
            spelling = "/".join(path)
        self._keep(Label(spelling, self.name(spelling), as_text(path)))
        return spelling

    def path(self, name: str) -> list[str]:
        """Its levels by their present names."""
        if not (path := self._paths.get(name)):
            return [name]
        leaf = path[-1] if name.endswith(f"/{path[-1]}") else name
        return [*map(self.name, path[:-1]), leaf]

    def paths(self) -> dict[str, tuple[str, ...]]:
        return {name: tuple(self.path(name)) for name in self._paths}

    def put(self, rows: Iterable[Label]) -> None:
        for row in rows:
            self._tables.put(row)
        self._read()

    def _is_at(self, known: Sequence[str], path: Sequence[str]) -> bool:
        return list(map(self.name, known[:-1])) == list(map(self.name, path[:-1]))

    def _keep(self, row: Label) -> None:
        if self._rows.get(row.spelling) != row:
            self._tables.put(row)
            self._note(row)

    def _note(self, row: Label) -> None:
        self._rows[row.spelling] = row
        self._names[folded(row.spelling)] = row.name
        if row.path and (row.name not in self._paths or row.spelling == row.name):
            self._paths[row.name] = path = listed(row.path)
            self._by_leaf.setdefault(folded(path[-1]), {})[row.name] = path

    def _read(self) -> None:
        self._rows, self._names, self._paths, self._by_leaf = {}, {}, {}, {}
        for row in self._tables.each(Label):
            self._note(row)
