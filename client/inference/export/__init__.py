"""A model for use outside fedeeg: ONNX, its preprocessing and its card."""
