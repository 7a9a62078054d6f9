"""The `gwpdet` command: its subcommands, their flags, their reports and their figures."""
