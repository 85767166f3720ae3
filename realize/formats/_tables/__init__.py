"""Tables, in two steps that meet in the `DataTable` of `_table`.

Text becomes a table in `_delimited`, by way of `_layout` and `_cells`. Then
`_interpret` decides whether the table is a frequency response (`_response`) or a time record
(`_time_axis`, `_roles`, `_record`).
"""
