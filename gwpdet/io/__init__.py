"""Input and output: users' files, read and written in chunks, and what passes between a client and the service.

`opening.open_table` is the way in for a table in any format, and `writing.table_writer` is the way out.
"""
