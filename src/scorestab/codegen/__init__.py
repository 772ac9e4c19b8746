"""A generator of plain C from PyTorch code.

A function is run once on example tensors, and what it does to them is written out as loops. So no
formula has a second, hand-written version in C. The modules, in the order in which they work:

- `tracer` watches the function run, and sees each of PyTorch's operations.
- `pointwise`, `operations`, `convolutions` and `rewrites` say what each operation means.
- `expressions` and `values` hold a tensor as a formula for one of its points.
- `program` decides which formulas are stored in memory, and so makes a list of `kernels`. Those
  with weights are in `products` and `winograd`, and that with a sparse matrix is in `sparse`.
- `skipping` spares the kernels any cells that a mask shuts out.
- `source` gives the kernels their memory and writes the C, which `extents` can free from its grid.
- `build` runs the compiler. `runtime` loads the result, checks it, and falls back if it must.

`function.NativeFunction` does all of that for one function. Code that is to be traced imports
only `branching` and `hints`.
"""
