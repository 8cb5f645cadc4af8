"""Reading forecasts and observations from delimited text, such as CSV. A pandas table is first written as such text.

`delimited.py` splits the text into cells, and `cells.py` reads those as numbers, dates or durations. `columns.py` gives
each column a role. `reading.py` makes a `DataSource` of them, with `members.py` and `long.py` for an ensemble.
"""
