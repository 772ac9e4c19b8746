"""A whole correction as one C program, and that program loaded into this process."""
