"""The library's reader of the LVK's injection files, under the name that the examples use."""

from gwpdet.injections.lvk_files import read_injection_file as read_injections

__all__ = ["read_injections"]
