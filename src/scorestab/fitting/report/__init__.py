"""What a user reads of a fit: the tables and notes, in the terminal and on a page with plots."""
