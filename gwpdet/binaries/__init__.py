"""Turn a user's binaries, in any tool's names and units, into one validated table.

The steps are:

1. `columns.as_columns` gathers the user's table into float columns, still under the user's names.
2. `names.resolve` decides what each name means, from the tables in `fields` and `codes`.
3. `validation.validate` reads and checks the values, with `quantities`, `masses`, `spins` and `histories`.

The result is a `table.Binaries`. `isotropy` then draws the angles that it lacks, or gives rules to average over them.
"""
