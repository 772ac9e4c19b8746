"""A trained corrector, and all that is done with one.

- `corrector` is the corrector itself. `file` and `location` open one, and `transfer` moves it to
  another problem.
- `running` applies it in a solver's own loop, through one of the `backends`: PyTorch, the C of
  `native`, or `tiles`. `spec` is the part of a corrector that they need.
- `guard`, with its `limits`, and `audit` check that a run is like the training. `monitor` applies
  both along a run, and `findings` puts what they find into words.
- `saved_run` is a run as arrays. `stamp` and `released` decide whether it may go on.
- `simulation` runs a whole scheme into a file, and `export` writes a corrector as Python, C or
  ONNX. `description` tells the user how to use one.
"""
