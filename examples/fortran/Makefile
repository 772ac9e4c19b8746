# `make` builds the solver and runs it. It needs gfortran, and scorestab on the PATH.
run: burgers_solver
	./burgers_solver

burgers_solver: burgers_solver.f90 burgers.c
	gfortran -O3 -march=native -fno-math-errno burgers.c burgers.f90 burgers_solver.f90 -o $@

burgers.c:
	scorestab export --corrector burgers --out $@
