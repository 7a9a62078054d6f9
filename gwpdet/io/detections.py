"""The names under which the command and the service turn mock catalogues into tables."""

from gwpdet.io.answer_tables import answer_tables as detection_tables
from gwpdet.io.answer_tables import catalogues_of
from gwpdet.io.arrow import write_answer as write_detections

__all__ = ["catalogues_of", "detection_tables", "write_detections"]
