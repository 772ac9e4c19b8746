"""The verdict's table, the plots and the HTML page."""
