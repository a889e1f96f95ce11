"""`rcdh inspect`, `evaluate`, `compare` and `audit`."""

import dataclasses
import json
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from rcdh_keras.cli.options import DATA_HELP, Data, DataFlags, EncoderAddress, Json, Overwrite, Tags
from rcdh_keras.cli.output import print_scores
from rcdh_keras.data import Collection
from rcdh_keras.data.decoding.photo_files import report_skipped
from rcdh_keras.data.loading import in_words
from rcdh_keras.data.summary import describe, summarize
from rcdh_keras.errors import InputError
from rcdh_keras.training.run_folder import RunFolder

Part = Annotated[str | None, Option(metavar="DATA", help=f"{DATA_HELP} [default: the run's own]")]
_SHOWN = 5
_MOST_NAMES = 50  # Of each kind that is passed over. --json has them all.


def evaluate_command(
    encoder: EncoderAddress,
    reading: DataFlags,
    queries: Part = None,
    gallery: Part = None,
    k: Annotated[int, Option("-k", min=1, help="How many results to score.")] = 100,
    as_json: Json = False,
    tags: Tags = "ignore",
    look: Annotated[
        float | None,
        Option(min=0, max=1, help="Rank as `search --look` does. [default: by Hamming distance]"),
    ] = None,
    exclude_self: Annotated[
        bool, Option(help="A query that is in the gallery does not search itself.")
    ] = True,
) -> None:
    """Score an encoder: how many labels do its results share with the queries?"""
    from rcdh_keras.training.rescoring import score_encoder

    parts = _parts(encoder, queries, gallery, reading)
    scores = score_encoder(encoder, *parts, k, tags, look, exclude_self)
    if as_json:
        print(json.dumps(scores, indent=1))
    else:
        print_scores(scores)


def _parts(
    encoder: str, queries: str | None, gallery: str | None, reading: DataFlags
) -> tuple[Collection, Collection]:
    run = RunFolder(Path(encoder))
    if not (queries and gallery) and not run.record.is_file():
        raise InputError(f"{encoder} is not a run folder, so give --queries and --gallery.")
    if not (queries or gallery) and reading != DataFlags(vectors=reading.vectors):
        raise InputError(
            "Flags for reading apply to --queries and --gallery, not to the run's own."
        )
    if gallery:
        searched = reading.load(gallery)
    else:
        searched = run.part("gallery", run.vectors(reading.vectors))
    asked = reading.load(queries, searched) if queries else run.part("queries", searched.vectors)
    return asked, searched


def compare_command(
    old: Annotated[str, Argument(metavar="OLD", help="A run, an export, or any other encoder.")],
    new: Annotated[str, Argument(metavar="NEW", help="The one that may replace it.")],
    data: Data,
    reading: DataFlags,
    as_json: Json = False,
) -> None:
    """Say which of two encoders is better, on the photos of DATA that neither was trained on."""
    from rcdh_keras.encoding.opening import open_with_cache
    from rcdh_keras.evaluation.comparison import compare
    from rcdh_keras.evaluation.reports.verdict import label_table, verdict
    from rcdh_keras.training.held_out import with_roles

    photos = reading.load(data)
    compared = compare(with_roles(open_with_cache(old)), with_roles(open_with_cache(new)), photos)
    if as_json:
        print(json.dumps(compared, indent=1))
        return
    print(*label_table(compared), "", sep="\n")
    if compared["trained_on"]:
        print(f"Left out {compared['trained_on']:,} photos that one of them was trained on.")
    print(verdict(compared))


def audit_command(
    folder: Annotated[Path, Argument(metavar="RUN", help="A run folder.")],
    out: Annotated[
        Path | None,
        Option(metavar="FILE", dir_okay=False, help="The CSV file. [default: RUN/doubts.csv]"),
    ] = None,
    vectors: Annotated[
        Path | None, Option(metavar="FILE", help="Where the run's vectors are, if they have moved.")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """List the tags that are probably wrong or missing, surest first. No label is changed."""
    from rcdh_keras.training.audit import audit

    out = out or folder / "doubts.csv"
    photos, doubts = audit(folder, out, vectors, overwrite)
    for kind in ("wrong", "missing"):
        found = [doubt for doubt in doubts if doubt.kind == kind]
        print(f"Probably {kind}: {len(found):,} tags.")
        for doubt in found[:_SHOWN]:
            print(f"  {photos.ids[doubt.row]}: {doubt.label}")
    print(
        f"These are a model's guesses about {len(photos):,} photos, and no label was changed. "
        f"All are in {out}, and pictures are in {RunFolder(folder).report}."
    )


def inspect_command(data: Data, reading: DataFlags, as_json: Json = False) -> None:
    """Show how DATA is read, what is passed over, and every photo that cannot be read."""
    photos = dataclasses.replace(reading, strict=False).load(data)
    summary = summarize(photos)
    problems = {problem["path"]: problem["cause"] for problem in summary["problems"]}
    if as_json:
        print(json.dumps(summary, indent=1))
    else:
        print(describe(photos), *in_words(photos.passed_over, _MOST_NAMES), "", sep="\n")
        per_photo = summary["labels_per_image"]
        print(f"{summary['images']:,} photos, {len(summary['labels']):,} labels\n\n  Photos  Label")
        for name, count in sorted(summary["labels"].items(), key=lambda item: -item[1]):
            print(f"{count:>8,}  {name}")
        print(f"\n  Photos  Labels each (mean {per_photo['mean']:.1f})")
        for labels, count in per_photo["counts"].items():
            print(f"{count:>8,}  {labels}")
        for names in summary["similar_labels"]:
            print(f"\nThese count as different labels: {', '.join(names)}")
        if "vector_width" in summary:
            print(
                f"\nEach has a vector of {summary['vector_width']:,} values. No photo was opened."
            )
        else:
            print(f"\n{len(problems):,} of {summary['images']:,} photos cannot be read.")
        for path, cause in problems.items() if len(problems) < len(photos) else ():
            print(f"  {path}: {cause}")
    if reading.strict or len(problems) == len(photos):
        report_skipped(problems, len(photos), strict=True)
