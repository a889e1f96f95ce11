"""The classifier's loss, as the likelihood of the tags given how complete they are."""

import tensorflow as tf

from rcdh_keras.methods.parts.completeness import Completeness

_COUNT_WEIGHT = 3.0


def tag_loss(tags: tf.Tensor, logits: tf.Tensor, completeness: Completeness) -> tf.Tensor:
    """For each photo. `sigmoid(logits)` is the chance that it shows a label, tagged or not."""
    if completeness.overall == 1:
        return tf.reduce_sum(tf.nn.sigmoid_cross_entropy_with_logits(tags, logits), 1)
    shown, of_tags = tf.sigmoid(logits), -tf.reduce_sum(tags * tf.math.log_sigmoid(logits), 1)
    if completeness.one_tag:
        # The tag is one of the photo's labels. That leaves their number open, so it is held.
        counts = tf.reduce_sum(shown, 1) + 1e-7
        excess = tf.math.log(tf.reduce_mean(counts) * completeness.overall)
        return of_tags + tf.math.log(counts) + _COUNT_WEIGHT * excess**2
    shares = tf.constant(completeness.by_label or completeness.overall, tf.float32)
    return of_tags - tf.reduce_sum((1 - tags) * tf.math.log(1 - shares * shown + 1e-7), 1)
