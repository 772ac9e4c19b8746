# `make` builds the solver and runs it on one rank and on four. It needs MPI, and scorestab on the PATH.
run: basin
	mpiexec -n 1 ./basin serial.bin
	mpiexec -n 4 ./basin parallel.bin

basin: basin.c water.c
	mpicc -std=c99 -O3 -march=native -fno-math-errno -Wall -Wextra basin.c water.c -o $@ -lm

water.c:
	scorestab export --corrector shallow_water --out $@
