"""Train with model.fit, export, index and search: python fit_your_photos.py LABELS.csv"""

import sys

import keras

import rcdh_keras as rk

photos = rk.data.load(sys.argv[1]).readable()
gallery, queries = photos.split(queries=len(photos) // 10, seed=0)

backbone = rk.backbone("dinov2_small", image_size=112)
model = rk.HashingModel(backbone, bits=64, num_labels=photos.num_labels)
model.compile(optimizer="adam")
model.fit(
    gallery.to_dataset(batch_size=48, training=True, image_size=112),
    epochs=3,
    callbacks=[
        rk.RetrievalCallback(queries, gallery, log_dir="logs"),
        keras.callbacks.EarlyStopping("val_ndcg@100", mode="max", patience=2),
    ],
)
model.fit_look(gallery)

encoder = rk.open_encoder(rk.export(model, "savedmodels/photos"))
index = rk.HammingIndex(bits=64)
stored, query = encoder.encode(gallery), encoder.encode_photo(queries.paths[0])
index.add(stored.code, gallery.ids, look_codes=stored.look_code)
distances, ids = index.search(query["query_code"], k=5, look_codes=query["look_code"])
print(f"Nearest to {queries.ids[0]}:", dict(zip(ids[0], distances[0].tolist(), strict=True)))
