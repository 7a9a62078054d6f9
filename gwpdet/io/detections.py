"""The names under which the command turns mock catalogues into tables."""

from gwpdet.io.answer_tables import answer_tables as detection_tables
from gwpdet.io.answer_tables import catalogues_of

__all__ = ["catalogues_of", "detection_tables"]
