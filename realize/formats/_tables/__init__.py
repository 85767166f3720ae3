"""Tables, in two steps that meet in the `DataTable` of `_table`.

`_layout` and `_cells` turn text or a sheet into a table. Then `_interpret` reads it as a frequency
response if it is one, and otherwise hands it to `_record`.
"""
