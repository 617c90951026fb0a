"""Reads tables, in files or DataFrames, into xarray. Start at `read_table.py`.

A file is opened (`sources`, `formats`) and cut to a `Table` (`cell_grid`). Its rows are chosen and
labelled (`rows`) and joined to the map (`reader`). Then `t` and the numbers are parsed
(`time_columns`, `cells`), and the values are spread over an array (`pivot`). `detection` proposes
the options of each of these steps.
"""
