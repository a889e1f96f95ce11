import keras

from rcdh_keras.backend import Tensor
from rcdh_keras.losses.labels import multi_hot, tags_of
from rcdh_keras.losses.pairs import weighted_mean
from rcdh_keras.losses.photo_loss import PhotoLoss


@keras.saving.register_keras_serializable("rcdh_keras")
class MultiLabelClusteringLoss(PhotoLoss):
    """Half the mean squared distance from a code to the centres of its labels; 0 without labels.

    Called as `loss(labels, squared_distances)`, both `[batch, num_labels]`. The distances come
    from a `CenterMemory`.

    Examples:
        >>> float(MultiLabelClusteringLoss()(np.ones((1, 2)), [[2.0, 6.0]]))
        2.0

    Reference: Ma, Lu and Zhou, "Rank-Consistency Deep Hashing for Scalable Multi-Label Image
    Search", 2021.
    """

    masks_unknown = True

    def classes(self, predictions: Tensor) -> int | None:
        return predictions.shape[-1]

    def call(self, labels: Tensor, squared_distances: Tensor) -> Tensor:
        labels = multi_hot(labels, squared_distances.shape[-1], "squared_distances")
        return weighted_mean(squared_distances, tags_of(labels)) / 2
