"""The networks, their registry and the saved model file. Tensors in, logits out."""
