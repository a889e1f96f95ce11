"""Fine-tune on several machines. Run the same command on each, with its own TF_CONFIG:

    export TF_CONFIG='{"cluster": {"worker": ["first:2222", "second:2222"]},
                       "task": {"type": "worker", "index": 0}}'
    python several_machines.py LABELS.csv [BACKBONE]

For several GPUs in one machine, use tf.distribute.MirroredStrategy() instead.
"""

import sys

import keras
import tensorflow as tf

import rcdh_keras as rk

strategy = tf.distribute.MultiWorkerMirroredStrategy()  # Before any other use of TensorFlow.
photos = rk.data.load(sys.argv[1])

with strategy.scope():
    backbone = rk.backbone(*sys.argv[2:], image_size=96)
    model = rk.HashingModel(backbone, 64, photos.num_labels, label_names=photos.label_names)
    model.compile(optimizer="adam")

# The batch size is the global one. Each worker takes its share, and rank lists span all of it.
batches = photos.to_dataset(batch_size=64, training=True, image_size=96, augment=True)
model.fit(batches, epochs=1, verbose=2)

with strategy.scope():
    model.unfreeze(blocks=2, rate=0.3)
    model.compile(optimizer=keras.optimizers.Adam(3e-4))
model.fit(batches, epochs=1, verbose=2)

if strategy.extended.should_checkpoint:  # Only on the chief.
    print(rk.export(model, "savedmodels/photos"))
