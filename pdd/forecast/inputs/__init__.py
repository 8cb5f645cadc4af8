"""Reading forecasts and observations as forecasters have them. What could be read in two ways is refused, not guessed.

1. `sources.py` turns a file or an object into a `DataSource`: a list of `Variable`s, each with the role that its name
   suggests. It leaves NetCDF to `netcdf.py`, and delimited text to `tables/`.
2. `ensembles.py` and `observations.py` choose the variable that holds the values.
3. `keys.py` finds the time, the lead time and the station of each of its rows.
4. `matching.py` pairs the rows of the forecast with those of the observations.
"""
