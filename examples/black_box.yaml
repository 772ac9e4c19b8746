# The Burgers problem again, with the solver in my_solver.py, which gives no gradients.
extends: ../conf/burgers.yaml
integrator:
  class_path: Function
  init_args: {step: my_solver.step, batched: true}
