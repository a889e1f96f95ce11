"""One table, as different tools store it in Parquet."""

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.data.readers.test_photo_tools import labels_in
from tests.data.readers.writers import jpeg, put

DUE = {"a.jpg": {"café", "old wall"}, "b.jpg": {"moss"}, "c.jpg": {"café", "moss"}}
IDS, LISTS = list(DUE), [sorted(names) for names in DUE.values()]
FLAGS = [[(name, name in own) for name in ("café", "moss", "old wall")] for own in LISTS]


@pytest.fixture
def folder(tmp_path):
    for id in DUE:
        put(tmp_path / id, jpeg(id))
    return tmp_path


@pytest.mark.parametrize(
    "columns",
    [
        {"labels": pa.array(LISTS, pa.large_list(pa.large_string()))},
        {"labels": pa.array(LISTS, pa.list_(pa.binary()))},
        {"labels": pa.array(map("|".join, LISTS), pa.binary())},
        {"labels": pa.array(map("|".join, LISTS)).dictionary_encode()},
        {"labels": pa.array(FLAGS, pa.map_(pa.string(), pa.bool_()))},
        {"labels": pa.array(FLAGS, pa.map_(pa.binary(), pa.bool_()))},
        {"image": pa.array(IDS, pa.binary())},
        {"image": pa.array([id.ljust(9, "\0") for id in IDS], pa.binary(9))},
        {"md5": [bytes([number, 200] * 8) for number in range(3)]},
    ],
)
def test_any_type_of_column(columns, folder):
    pq.write_table(pa.table({"image": IDS, "labels": LISTS} | columns), folder / "all.parquet")
    assert labels_in(folder / "all.parquet") == DUE


def test_a_column_in_the_folders_names(folder):
    rows = [{"image": id, "label": name} for id in DUE for name in DUE[id]]
    pq.write_to_dataset(pa.Table.from_pylist(rows), folder / "table", partition_cols=["label"])
    assert labels_in(folder / "table", images=folder) == DUE
