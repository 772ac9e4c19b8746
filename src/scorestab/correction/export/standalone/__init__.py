"""The Python of an exported module, which `bundle` joins with all that it imports from scorestab.

It runs in the solver's environment, so all of it keeps to Python 3.9, and to what NumPy 1 and 2
have in common.
"""
