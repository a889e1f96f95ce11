"""Train on a tensorflow-datasets set: python tensorflow_datasets_set.py voc/2007"""

import sys

import rcdh_keras as rk

gallery = rk.data.load(f"tfds:{sys.argv[1]}@train")
queries = rk.data.load(f"tfds:{sys.argv[1]}@test")

backbone = rk.backbone("efficientnet_lite0", image_size=128)
model = rk.HashingModel(backbone, 32, gallery.num_labels, method="listwise")
model.compile(optimizer="adam")
model.fit(
    gallery.to_dataset(batch_size=128, training=True, image_size=128),
    epochs=3,
    callbacks=[rk.RetrievalCallback(queries, gallery)],
)
