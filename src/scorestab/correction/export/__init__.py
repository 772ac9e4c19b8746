"""A corrector written out, for a program that does not have scorestab.

- `formats` has `export`, which picks one of `c`, `python` and `onnx` by the file's suffix.
- `generated` has the C that the first two share.
- `standalone` is the source of an exported Python module, which `bundle` joins into one file.
"""
