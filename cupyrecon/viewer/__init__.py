"""One HTML page that shows a series and its maps, with no server and no network."""
