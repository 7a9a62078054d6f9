"""The trained networks: their cards and store, their input features, ONNX Runtime, and the averages over angles.

Start at `observation.py`. The rest of the package asks for detection probabilities through its `Observation`.
"""
