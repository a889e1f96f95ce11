"""`rcdh audit`: checks the tags of a run's photos against each other."""

import os
from pathlib import Path

from scipy import sparse

from rcdh_keras.data.collection import Collection
from rcdh_keras.data.spreadsheets import require_csv_name
from rcdh_keras.encoding.saved import load_model
from rcdh_keras.errors import InputError
from rcdh_keras.evaluation.reports import doubts
from rcdh_keras.methods.parts.completeness import estimate
from rcdh_keras.models.features import features_of
from rcdh_keras.outputs import Outputs
from rcdh_keras.training.run import new_model
from rcdh_keras.training.run_folder import RunFolder
from rcdh_keras.training.split import Split


def audit(
    folder: str | os.PathLike[str], out: Path, vectors: Path | None = None, overwrite: bool = False
) -> tuple[Collection, list[doubts.Doubt]]:
    """Write the doubtful tags to the CSV file `out`, and their pictures into the run's report.

    Args:
        vectors: Where the run's vectors are now, if they have moved.
    """
    run = RunFolder(Path(folder))
    if not run.record.is_file():
        raise InputError(f"{folder} is not a run folder. Give the --out of `rcdh train`.")
    require_csv_name(out)
    (outputs := Outputs("audit", overwrite)).require_replaceable([out])
    photos, model = _known_photos(run, vectors), load_model(run.path)
    completeness = model.scheme.completeness
    if (settings := run.settings()).fine_tune:  # Its own features have learnt the tags by heart.
        model = new_model(settings, Split(photos, photos, photos, photos))
    photos, features = features_of(model, photos)
    if completeness.source == "assumed":
        completeness = estimate(features, photos.sparse_labels)
    found = doubts.find_doubts(photos, features, completeness)
    with outputs.writing(out):
        doubts.write_csv(out, photos, found)
    with run.locked():
        doubts.add_to_report(run.report, photos, found)
    return photos, found


def _known_photos(run: RunFolder, vectors: Path | None) -> Collection:
    """The training, validation and query photos. A separate gallery may be tagged by others."""
    record = run.read_record()
    names = record["label_names"]
    roles = [role for role in ("train", "validation", "queries") if record["photos"][role]]
    parts = [run.part(role).without_unknown().with_columns(names) for role in roles]
    photos = Collection(
        [id for part in parts for id in part.ids],
        [path for part in parts for path in part.paths],
        sparse.vstack([part.sparse_labels for part in parts], "csr"),
        names,
    )
    if not photos.labelled().any():
        raise InputError(f"{run.path} was trained without labels, so there are none to audit.")
    stored = run.vectors(vectors)
    return photos if stored is None else photos.with_vectors(stored)
