import os
import shlex
import shutil
import sys
from pathlib import Path
from typing import Annotated

from typer import Option


def run(
    out: Annotated[Path, Option(metavar="DIR", help="Where to put everything.")] = Path(
        "rcdh-demo"
    ),
) -> None:
    """Train, export, index and search on emoji pictures, without a download."""
    from rcdh_keras.demo.walkthrough import run_demo

    demo = run_demo(out)
    print(f"\n{'':<12} {'untrained':>9} {'trained':>9}")
    for name, title in (("ndcg", "NDCG@100"), ("acg", "ACG@100"), ("map", "mAP@100")):
        print(f"{title:<12} {demo.untrained[name]:>9.3f} {demo.trained[name]:>9.3f}")
    print(f"\nNearest to {demo.query.name}, which training did not see:")
    for result in demo.results:
        print(f"{result['distance']:>4}  {result['id']:<44} {', '.join(result['labels'])}")
    print(
        f"\nA picture of results: {out / 'results.png'}\nThe report: {out / 'run' / 'report.html'}"
    )
    # `make demo` runs in an environment that is not activated.
    tools = "" if shutil.which("rcdh") else f"{os.path.relpath(Path(sys.executable).parent)}/"
    index, logs, query = (
        shlex.quote(str(path)) for path in (out / "index", out / "run/logs", demo.query)
    )
    print(
        f"\nNext:\n  {tools}rcdh search {index} {query}\n  {tools}tensorboard --logdir {logs}\n"
        f"  {tools}rcdh train YOUR_LABELS.csv --out runs/first\n"
        f"Open the search page (extra `serve`):\n  {tools}rcdh serve {index}"
    )
