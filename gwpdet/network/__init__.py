"""Features, model cards and the store, and ONNX Runtime."""
