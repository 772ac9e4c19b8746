"""The program of a worker, which a pool starts with its pipe's descriptor and its process id."""

import sys

from scorestab.workers.serve import serve

if __name__ == "__main__":
    descriptor, parent = map(int, sys.argv[1:])
    serve(descriptor, parent)
