import dataclasses
import json

from rcdh_keras.cli.options import Data, DataFlags, Json
from rcdh_keras.data.decoding.photo_files import report_skipped
from rcdh_keras.data.passed_over import in_words
from rcdh_keras.data.summary import describe, summarize

_MOST_NAMES = 50  # Of each kind that is passed over. --json has them all.


def run(data: Data, reading: DataFlags, as_json: Json = False) -> None:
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
