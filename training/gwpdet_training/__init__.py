"""Offline: injections, simulation, fitting, grading, export and reports."""

import os

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "2")  # must precede the first import of TensorFlow
os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "0")
