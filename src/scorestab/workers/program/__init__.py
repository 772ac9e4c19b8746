"""The program that a worker runs, under our interpreter or under the solver's own.

It needs Python 3.9 and NumPy 1 or 2. Of scorestab, it may import only itself and `errors`.
"""
