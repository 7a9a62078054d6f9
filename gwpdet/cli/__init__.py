"""The `gwpdet` command.

`main.py` assembles it from `commands/`, which has one file for each subcommand. Those share `common.py`, and get their
flags from `flags.py`. The other files do the work of `gwpdet predict`: `run.py` takes a table from its file to its
output, and `annotate.py` adds the new columns to each chunk of it.
"""
