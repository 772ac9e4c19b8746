! Burgers' equation by FTCS, at a step where it blows up unless it is corrected.
program burgers_solver
  use, intrinsic :: iso_fortran_env, only: real64
  use burgers_module
  implicit none
  integer, parameter :: points = 256, steps = 125
  real(real64), parameter :: pi = acos(-1d0), dx = 1d0 / points, dt = 4d-3, viscosity = 0.01d0 / pi
  real(real64) :: u(points), ahead(points), behind(points)
  type(burgers_run) :: run
  integer :: i, file

  u = [(sin(2 * pi * i * dx), i = 0, points - 1)]
  run = burgers_start(u)
  if (.not. run%started) error stop "the correction could not start"
  do i = 1, steps
    ahead = cshift(u, 1)
    behind = cshift(u, -1)
    u = u + dt * (viscosity * (ahead - 2 * u + behind) / dx**2 - (ahead**2 - behind**2) / (4 * dx))
    if (burgers_correct(run, u) /= 0) error stop "the state left the corrector's range"
  end do
  call burgers_free(run)

  open (newunit=file, file="u.txt", status="replace")
  write (file, "(es24.16)") u
  close (file)
  print "(a, f7.5, a)", "At t = 0.5 the peak is ", maxval(abs(u)), ". The state is in u.txt."
end program
