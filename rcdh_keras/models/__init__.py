"""The trainable model, its methods and its backbones."""
