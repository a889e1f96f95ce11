"""CVAT's XML for images: a photo's labels are those of its tags and shapes."""

from rcdh_keras.data.readers import xml_files
from rcdh_keras.data.readers.source import Source, Tagging


def recognises(source: Source) -> bool:
    return xml_files.has_root(source, "annotations")


def read(source: Source) -> Tagging:
    root = xml_files.parse(source)
    if root.find("track") is not None:
        raise source.error('holds tracks of a video. Export it as "CVAT for images".')
    images, photos = root.findall("image"), []
    names = [image.get("name", "") for image in images]
    places = {(image.get("subset", ""), image.get("name")) for image in images}
    by_subset = len(places) > len(set(names))  # Each subset has a folder of its own.
    tasks: dict[str, str | None] = {}
    for name, image in zip(names, images, strict=True):
        labels = [item.get("label", "") for item in image]
        if not all(map(str.strip, [name, *labels])):
            raise source.error(f"image {image.get('id')} lacks its name, or a shape its label.")
        if by_subset and image.get("subset"):
            name = f"{image.get('subset')}/{name}"
        if tasks.setdefault(name, image.get("task_id")) != image.get("task_id"):
            raise source.error(
                f"two tasks each have a photo named {name}. Export each task by itself, or give "
                "them different subsets."
            )
        photos.append((name, labels))
    attributes = (one.get("name", "") for one in root.iterfind("image/*/attribute"))
    source.account.pass_over("attributes", attributes)
    tagging = Tagging.from_lists(source.path.parent, photos)
    return tagging.read_as("the labels of each photo's tags and shapes, without their attributes")
