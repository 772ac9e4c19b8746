{# A Jinja template, filled in by c.py. @ is the prefix of names. #}
! A scorestab correction. {{ name }}.h has the details.
{% for sentence in when_to_call %}
! {{ sentence }}
{% endfor %}
{% if mesh %}
! The state is u({{ mesh.centring }}, channel), in single or double precision.{{ " One channel needs no axis." if channels == 1 }}
! The mesh is points(coordinate, node) in double precision, and cells(corner, cell),
! whose nodes are numbered from 1.
{% else %}
! The state is u({{ ["x", "y", "z"][:points | length] | join(", ") }}, channel), in single or double precision.{{ " One channel needs no axis." if channels == 1 }}
{% endif %}
module @module
  use, intrinsic :: iso_c_binding
  implicit none
  private
  public :: @start, @correct, {{ "@exchanged, " if not mesh }}@save, @restore, @free

  integer, parameter, public :: @axes = {{ points | length }}, @channels = {{ channels }}
  integer, parameter, public :: @fixed = {{ fixed }}
  integer, parameter, public :: @interval = {{ interval }}, @halo = {{ halo }}
  integer, parameter, public :: @out_of_range = 1, @not_finite = 2
  integer, parameter, public :: @bad_argument = 3

  ! One run. `started` is false if @start or @restore refused its arguments.
{% if mesh %}
  ! `message` then says why. Otherwise it is blank, or has warnings about the mesh.
{% endif %}
  type, public :: @run
    logical :: started = .false.
{% if mesh %}
    character(len={{ mesh.message_bytes }}) :: message = ""
{% endif %}
    type(c_ptr), private :: handle = c_null_ptr
    integer(c_int), private :: points(@axes) = 0, flags = 0
  end type

{% if mesh %}
  type, bind(c) :: c_mesh
    type(c_ptr) :: points
    integer(c_int) :: node_count, coordinates
    type(c_ptr) :: cells
    integer(c_int) :: cell_count, corners, first_node
  end type

{% endif %}
{% for action in ["start", "correct"] + ([] if mesh else ["exchanged"]) %}
  interface @{{ action }}
    module procedure {{ action }}_double, {{ action }}_float
  end interface
{% endfor %}

  ! The functions of {{ name }}.c.
  interface
{% if mesh %}
    type(c_ptr) function c_start(u, fixed, mesh, strides, flags, message) &
        bind(c, name="@start_fixed")
      import
      type(c_ptr), value :: u, fixed, strides
      type(c_mesh), intent(in) :: mesh
      integer(c_int), value :: flags
      character(kind=c_char), intent(out) :: message(*)
    end function
    type(c_ptr) function c_restore(bytes, count, mesh, message) &
        bind(c, name="@restore")
      import
      type(c_ptr), value :: bytes
      integer(c_size_t), value :: count
      type(c_mesh), intent(in) :: mesh
      character(kind=c_char), intent(out) :: message(*)
    end function
{% else %}
    type(c_ptr) function c_start(u, fixed, points, strides, flags) &
        bind(c, name="@start_fixed")
      import
      type(c_ptr), value :: u, fixed
      integer(c_int), intent(in) :: points(*), strides(*)
      integer(c_int), value :: flags
    end function
    type(c_ptr) function c_restore(bytes, count) bind(c, name="@restore")
      import
      type(c_ptr), value :: bytes
      integer(c_size_t), value :: count
    end function
{% endif %}
{% for inner, outer in (("correct_double", "correct"), ("correct_float", "correct_float"), ("exchanged", "exchanged"), ("save", "save")) if not (mesh and inner == "exchanged") %}
    integer(c_int) function c_{{ inner }}(run, array) bind(c, name="@{{ outer }}")
      import
      type(c_ptr), value :: run, array
    end function
{% endfor %}
    integer(c_size_t) function c_saved_size(run) bind(c, name="@saved_size")
      import
      type(c_ptr), value :: run
    end function
    subroutine c_free(run) bind(c, name="@free")
      import
      type(c_ptr), value :: run
    end subroutine
  end interface

contains

  ! Whether an array of that shape is a state with those points.
  logical function fits(extents, points)
    integer, intent(in) :: extents(:)
    integer(c_int), intent(in) :: points(@axes)
    fits = size(extents) == @axes .or. size(extents) == @axes + 1
    if (fits) fits = all(extents(:@axes) == points) .and. all(points > 0)
    if (fits) fits = product(extents(@axes + 1:)) == @channels
  end function
{% if mesh %}

  type(c_mesh) function mesh_of(points, cells)
    real(c_double), intent(in), contiguous, target :: points(:, :)
    integer(c_int), intent(in), contiguous, target :: cells(:, :)
    mesh_of = c_mesh(c_null_ptr, size(points, 2), size(points, 1), &
        c_null_ptr, size(cells, 2), size(cells, 1), 1)
    if (size(points) > 0) mesh_of%points = c_loc(points)
    if (size(cells) > 0) mesh_of%cells = c_loc(cells)
  end function

  ! Note whether the C gave a run, and blank its message from the end of the text on.
  subroutine settle(run)
    type(@run), intent(inout) :: run
    run%started = c_associated(run%handle)
    run%message(index(run%message, c_null_char):) = ""
  end subroutine
{% endif %}
{% for kind, flag in (("double", 0), ("float", 1)) %}
{% set declared = ("complex(c_%s_complex)" if parts == 2 else "real(c_%s)") % kind %}

{% if mesh %}
  ! Start a run from u. `fixed` has the fields that do not evolve, as u has its channels.
  type(@run) function start_{{ kind }}(u, points, cells, fixed) result(run)
    {{ declared }}, intent(in), contiguous, target :: u(..)
    real(c_double), intent(in), contiguous, target :: points(:, :)
    integer(c_int), intent(in), contiguous, target :: cells(:, :)
    real(c_{{ kind }}), intent(in), contiguous, target, optional :: fixed(..)
    type(c_ptr) :: fields
    run%points = size({{ "points" if mesh.centring == "node" else "cells" }}, 2)
    run%flags = {{ flag }} ! as in the header: 1 for single precision
    if (.not. fits(shape(u), run%points)) then
      write (run%message, "(a, i0, a)") "The state must be u(", run%points, &
          ", {{ channels }}): one value for each {{ mesh.centring }} and channel. The mesh must be " // &
          "points(coordinate, node) and cells(corner, cell)."
      return
    end if
    fields = c_null_ptr
    if (present(fixed)) then
      run%message = "`fixed` must have {{ fixed }} field(s), each with a value for each {{ mesh.centring }}."
      if (size(fixed) /= @fixed * run%points(1) .or. size(fixed) == 0) return
      fields = c_loc(fixed)
    end if
    run%handle = c_start(c_loc(u), fields, mesh_of(points, cells), c_null_ptr, &
        run%flags, run%message)
    call settle(run)
  end function
{% else %}
  ! Start a run from u. With `block`, u is one block of a larger domain, with its
  ! halo. `fixed` has the fields that do not evolve, as u has its channels.
  type(@run) function start_{{ kind }}(u, block, fixed) result(run)
    {{ declared }}, intent(in), contiguous, target :: u(..)
    logical, intent(in), optional :: block
    real(c_{{ kind }}), intent(in), contiguous, target, optional :: fixed(..)
    type(c_ptr) :: fields
    integer :: extents(rank(u)), axis
    integer(c_int) :: strides(1 + @axes)
    extents = shape(u)
    if (size(extents) < @axes) return
    run%points = extents(:@axes)
    run%flags = {{ flag }} ! as in the header: 1 for single precision, plus 2 for a block
    if (present(block)) run%flags = run%flags + merge(2, 0, block)
    if (.not. fits(extents, run%points)) return
    strides = [product(run%points), (product(run%points(:axis - 1)), axis = 1, @axes)]
    fields = c_null_ptr
    if (present(fixed)) then
      if (size(fixed) /= @fixed * product(run%points) .or. size(fixed) == 0) return
      fields = c_loc(fixed)
    end if
    run%handle = c_start(c_loc(u), fields, run%points, strides, run%flags)
    run%started = c_associated(run%handle)
  end function
{% endif %}

  ! Correct u in place, once for each step.
  integer function correct_{{ kind }}(run, u) result(status)
    type(@run), intent(in) :: run
    {{ declared }}, intent(inout), contiguous, target :: u(..)
    status = @bad_argument
    if (fits(shape(u), run%points)) status = c_correct_{{ kind }}(run%handle, c_loc(u))
  end function
{% if not mesh %}

  ! Show the run a block whose halo was filled again after its correction.
  integer function exchanged_{{ kind }}(run, u) result(status)
    type(@run), intent(in) :: run
    {{ declared }}, intent(in), contiguous, target :: u(..)
    status = @bad_argument
    if (mod(run%flags, 2) /= {{ flag }}) return
    if (fits(shape(u), run%points)) status = c_exchanged(run%handle, c_loc(u))
  end function
{% endif %}
{% endfor %}

  ! The bytes from which @restore makes this run again.
  subroutine @save(run, bytes)
    type(@run), intent(in) :: run
    integer(c_int8_t), allocatable, target, intent(out) :: bytes(:)
    allocate (bytes(c_saved_size(run%handle)))
    if (size(bytes) == 0) return
    if (c_save(run%handle, c_loc(bytes)) /= 0) deallocate (bytes)
  end subroutine

  type(@run) function @restore(bytes{{ ", points, cells" if mesh }}) result(run)
    integer(c_int8_t), intent(in), contiguous, target :: bytes(:)
    integer(c_int32_t) :: head(6 + 2 * @axes)
{% if mesh %}
    real(c_double), intent(in), contiguous, target :: points(:, :)
    integer(c_int), intent(in), contiguous, target :: cells(:, :)
    run%message = "There are no saved bytes."
    if (size(bytes) == 0) return
    run%handle = c_restore(c_loc(bytes), size(bytes, kind=c_size_t), &
        mesh_of(points, cells), run%message)
    call settle(run)
{% else %}
    if (size(bytes) == 0) return
    run%handle = c_restore(c_loc(bytes), size(bytes, kind=c_size_t))
    run%started = c_associated(run%handle)
{% endif %}
    if (.not. run%started) return
    ! The bytes begin with a stamp and a count of steps, of two words each. Then come
    ! the points, the strides and the flags.
    head = transfer(bytes(:4 * size(head)), head)
    run%points = head(5:4 + @axes)
    run%flags = head(size(head))
  end function

  subroutine @free(run)
    type(@run), intent(inout) :: run
    call c_free(run%handle)
    run%handle = c_null_ptr
    run%started = .false.
  end subroutine
end module
