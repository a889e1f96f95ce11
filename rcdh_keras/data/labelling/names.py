"""What the name of a column, a folder or a label says about it."""

import functools
import re
from collections.abc import Iterable

from rcdh_keras.data.paths import clean

# In the form that `key` gives them, the most telling first.
PHOTO = (
    *("path", "filepath", "imagepath", "imgpath", "photopath", "file", "filename", "fname"),
    *("image", "img", "photo", "picture", "imagefile", "imagename", "imageid", "photoid"),
    *("imageindex", "name", "id"),
)
# These say that a cell may hold several labels.
PLURAL = (
    *("labels", "tags", "classes", "categories", "keywords", "genres", "concepts", "choices"),
    *("target", "targets", "attributeids", "findinglabels", "labelnames", "classnames"),
    *("labelids", "classids", "categoryids"),
)
LABEL = (
    *(*PLURAL, "label", "tag", "class", "category", "choice", "keyword"),
    *("labelname", "classname", "categoryname", "labelid", "classid", "categoryid"),
)
PRESENCE = ("present", "presence", "ispresent", "exists", "positive", "ispositive", "value")
CONFIDENCE = ("confidence", "conf", "probability", "prob", "score", "certainty", "likelihood")
# Bookkeeping in a table of 0/1 columns, but beside one label a row they may say if it holds.
VERDICT = ("verified", "isverified", "valid", "isvalid", "approved", "accepted", "confirmed")
BOX = (
    *("xmin", "ymin", "xmax", "ymax", "x1", "y1", "x2", "y2", "bbox", "box", "coordinates"),
    *("boundingbox", "shapeattributes", "regionshapeattributes"),
)
# No label is called so, whatever its column holds.
NEVER_LABELS = frozenset(
    {"isvalid", "isval", "istrain", "istest", "istraining", "isvalidation", "kfold", "iscrowd"}
    | {"annotator", "annotatorid", "annotationid", "leadtime", "createdat", "updatedat"}
    | {"xmin", "ymin", "xmax", "ymax", "bbox", "imageid", "filename", "unnamed0"}
)
_BOOKKEEPING = NEVER_LABELS | {
    *("split", "fold", "subset", "partition", "holdout", "cv", "index", "idx", "row", "uuid"),
    *("labeler", "labeller", "rater", "reviewer", "reviewed", "isreviewed", "checked", "labeled"),
    *("labelled", "annotated", "downloaded", "width", "height", "timestamp", "numlabels"),
    *("sampleweight", "confidence", "isduplicate", "unlabeled", "unlabelled", "regioncount"),
    *VERDICT,
}
_LAST_WORDS = {"id", "idx", "index", "uuid", "split", "fold", "url", "md5", "timestamp"}
# Bookkeeping where they hold text or numbers, and perhaps labels where they hold 0 and 1.
_MOSTLY_BOOKKEEPING = {
    *("set", "source", "batch", "version", "weight", "group", "stage", "phase", "status", "usage"),
    *("dataset", "domain", "license", "licence", "rotation", "duplicate", "ignore", "exclude"),
    *("keep", "skip", "include", "done", "count", "score", "rating", "user", "agreement"),
}
_LAST_WORDS_OF_VALUES = {
    *("at", "by", "date", "time", "path", "hash", "size", "width", "height", "count", "score"),
    *("note", "notes", "comment", "comments", "caption", "description", "author", "worker"),
    *("area", "lat", "lon", "latitude", "longitude", "bytes", "seconds"),
}
_SPLIT = re.compile(
    r"(train(ing)?|val(id|idation)?|test(ing)?|trainval|dev|eval|holdout|query|gallery|database)"
    r"(set|data|split|images)?\d*|fold\d+"
)
_ABOUT_LABELS = re.compile(
    r"(n|num|total|has|is|multi)(label|tag|class|annotat)(s|es|l?ed|ged|ions?)?"
)
_SPACES = str.maketrans(dict.fromkeys("\u00a0\u2007\u202f", " ") | dict.fromkeys("\u200b\ufeff"))
_NARROW = {0xFEE0 + letter: letter for letter in range(ord("!"), ord("~") + 1)}


def label(text: str) -> str:
    """A label's name, with no-break spaces as plain ones."""
    return clean(text if text.isascii() else text.translate(_SPACES))


def folded(name: str) -> str:
    """Alike for spellings that differ only in case, or in being typed at full width."""
    return (text if (text := label(name)).isascii() else text.translate(_NARROW)).casefold()


def distinct(names: Iterable[str] | str) -> list[str]:
    """The labels of these texts, each in its first spelling."""
    found: dict[str, str] = {}
    for name in [names] if isinstance(names, str) else names:
        found.setdefault(folded(name), label(name))
    return list(filter(None, found.values()))


def key(name: str) -> str:
    return re.sub(r"[\W_]+", "", clean(name).casefold())


def stem(name: str) -> str:
    """The key, alike for `label_1` and `label_2`."""
    return key(name).rstrip("0123456789")


@functools.lru_cache(4096)
def words(name: str) -> tuple[str, ...]:
    return tuple(word.lower() for word in re.findall(r"[A-Z]?[a-z]+\d*|[A-Z]+(?![a-z])", name))


def is_split(name: str) -> bool:
    return bool(_SPLIT.fullmatch(key(name).removeprefix("seg")))


def split_in(name: str) -> str:
    """The split that a file's name mentions, as in `labels_train.csv`; or nothing."""
    return next(filter(is_split, words(name)), "")


def is_bookkeeping(name: str, of_flags: bool) -> bool:
    """`of_flags` says that the column holds only 0 and 1, as that of a label does."""
    last, rest = "".join(words(name)[-1:]).rstrip("0123456789"), key(name)
    if rest in _BOOKKEEPING or stem(name) == "fold" or last in _LAST_WORDS:
        return True
    if _ABOUT_LABELS.fullmatch(rest):
        return True
    if rest != "train" and (is_split(name) or is_split(re.sub("^(is|in|for|use)+", "", rest))):
        return rest not in ("gallery", "database")  # These are places too.
    return not of_flags and (
        may_be_bookkeeping(name) or rest in BOX or last in _LAST_WORDS_OF_VALUES
    )


def may_be_bookkeeping(name: str) -> bool:
    return key(name) in _MOSTLY_BOOKKEEPING
