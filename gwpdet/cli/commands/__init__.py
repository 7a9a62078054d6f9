"""The subcommands of `gwpdet`, one in each file. To add one, write its function here and list it in `main.py`.

A command's docstring is its `--help`, and the first paragraph is also its line in `gwpdet --help`. Its arguments are
described in their annotations.
"""
