"""The commands, each a module with a function `run`, which may return an exit status.

`train` serves `fit`, `validate` and `test`. Every other module has its command's name.
"""
