"""Many scans at once, on Dask. (`cupyrecon.batch` is the function, hence this package's name.)"""
