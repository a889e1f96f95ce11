"""Renames a label, or merges two. Sources may go on saying the old name."""

from rcdh_keras.data.labelling.names import folded
from rcdh_keras.errors import InputError, some
from rcdh_keras.library.catalogue import history
from rcdh_keras.library.catalogue.catalogue import Catalogue
from rcdh_keras.library.catalogue.records import IN, Label, Photo


def rename(catalogue: Catalogue, old: str, new: str) -> int:
    """Returns how many photos had `old`."""
    labels = catalogue.labels
    if not labels.knows(old):
        known = some(sorted({row.name for row in catalogue.each(Label)}), 20) or "none"
        raise InputError(f"The index has no label {old!r}. Its labels: {known}")
    old, meant = labels.name(old), labels.name(new)
    if old == new:
        raise InputError(f"{old!r} is called so already.")
    if meant != old and folded(meant) != folded(new):
        raise InputError(f"{new!r} still stands for {meant!r} in sources. Choose another name.")
    if not labels.knows(new):
        labels.put([Label(new, old)])  # So an undo takes later uses of it along.
    labels.learn(new)
    rows = {*labels.rows(old), *labels.rows(labels.name(new))}
    photos = {photo.number: photo for photo in catalogue.each(Photo)}
    records = history.concerned(catalogue, [row.spelling for row in rows])
    before = [catalogue.shown(one, photos.get(one.photo) or Photo(one.photo)) for one in records]
    undo, names = history.Undo(), list({row.name for row in rows})
    history.put_labels(catalogue, [row._replace(name=new) for row in rows], undo)
    for record, was in zip(records, before, strict=True) if len(names) > 1 else ():
        if record.photo in photos:  # Of two that merge, one that is there counts.
            undo.edits.append([record.number, *history.back_to(record, was, names)[1:]])
            if {*names} & {*was.labels} and new not in catalogue.shown(record).labels:
                history.apply(catalogue, record, history.Edit(record.id, [new]))
    undo.log(catalogue, f"Renamed {old} to {new}")
    return sum(
        one.state == IN and old in was.labels for one, was in zip(records, before, strict=True)
    )
