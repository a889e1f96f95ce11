import os
import shlex
import shutil
import sys
from pathlib import Path
from typing import Annotated

from typer import Option

from rcdh_keras.cli.options import Overwrite


def demo_command(
    out: Annotated[Path, Option(metavar="DIR", help="Where to put everything.")] = Path(
        "rcdh-demo"
    ),
    text: Annotated[
        bool, Option(help="Also search by sentences, which downloads SigLIP 2 (1.5 GB) once.")
    ] = True,
    overwrite: Overwrite = False,
) -> None:
    """Search emoji pictures by sentences; then train, export, index and search by their labels."""
    from rcdh_keras.demo.emoji import demo_folder
    from rcdh_keras.demo.sentences import search_by_sentences

    with demo_folder(out, overwrite):
        if text:  # Before TensorFlow takes its memory.
            search_by_sentences(out)
        from rcdh_keras.demo.walkthrough import run_demo

        demo = run_demo(out)
    columns = {
        "untrained": demo.untrained,
        "c-rcdh": demo.trained,
        "label-first": demo.label_first,
        "with tags": demo.label_first["with_tags"],
    }
    print(f"\n{'':<9}", *(f"{name:>11}" for name in columns))
    for name, title in (("ndcg", "NDCG@100"), ("acg", "ACG@100"), ("map", "mAP@100")):
        print(f"{title:<9}", *(f"{scores[name]:>11.3f}" for scores in columns.values()))
    print("Only in the last column, also label-first, did the gallery's tags make its codes.")
    print(f"\nNearest to {demo.query.name}, which training did not see:")
    for result in demo.results:
        print(f"{result['distance']:>4}  {result['id']:<44} {', '.join(result['labels'])}")
    print(f'\nThe word "{demo.word}", among the untagged emoji that training did not see:')
    for result in demo.word_results:
        print(f"{result['distance']:>4}  {result['id']}")
    print(
        f"\nA picture of results: {out / 'results.png'}\nThe report: {out / 'run' / 'report.html'}"
    )
    # `make demo` runs in an environment that is not activated.
    tools = "" if shutil.which("rcdh") else f"{os.path.relpath(Path(sys.executable).parent)}/"
    index, logs, query = (
        shlex.quote(str(path)) for path in (out / "index", out / "run/logs", demo.query)
    )
    print(
        f"\nNext:\n  {tools}rcdh search {index} {query} --look 0.33\n"
        f"  {tools}rcdh search {index} --word cat --word face\n"
        f"  {tools}tensorboard --logdir {logs}\n"
        f"  {tools}rcdh train YOUR_LABELS.csv --method label-first --out runs/first\n"
        f"Open the search page (extra `serve`):\n  {tools}rcdh serve {index}"
    )
