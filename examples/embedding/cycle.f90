! Learns the forcing of Lorenz-96 with the ETKF, and prints the final ensemble mean.
!
!     gfortran cycle.f90 $(pkg-config --libs enkfml) && ./a.out
!
! An array of shape (variables, members) is passed as it is.
module enkfml
  use iso_c_binding
  implicit none

  type, bind(c) :: ek_context
    type(c_ptr) :: lapack, kernels
    integer(c_int) :: workers
    type(c_funptr) :: run_team
    type(c_ptr) :: team
    integer(c_int) :: lapack_only
  end type

  type, bind(c) :: ek_model
    integer(c_int) :: kind, order
    integer(c_intptr_t) :: variables, parameters
    real(c_double) :: step
    type(c_funptr) :: tendency
  end type

  integer(c_int), parameter :: ek_model_lorenz96 = 1

  interface
    subroutine ek_default_context(context) bind(c)
      import
      type(ek_context), intent(out) :: context
    end subroutine

    integer(c_size_t) function ek_etkf_workspace(members, observations) bind(c)
      import
      integer(c_intptr_t), value :: members, observations
    end function

    integer(c_int) function ek_etkf(context, members, variables, ensemble, observations, &
                                    predicted, values, std, analysis, workspace) bind(c)
      import
      type(ek_context), intent(in) :: context
      integer(c_intptr_t), value :: members, variables, observations
      real(c_double), intent(in) :: ensemble(*), predicted(*), values(*), std(*)
      real(c_double) :: analysis(*), workspace(*)
    end function

    integer(c_size_t) function ek_advance_workspace(context, model, members) bind(c)
      import
      type(ek_context), intent(in) :: context
      type(ek_model), intent(in) :: model
      integer(c_intptr_t), value :: members
    end function

    integer(c_int) function ek_advance(context, model, members, ensemble, t0, t1, workspace) bind(c)
      import
      type(ek_context), intent(in) :: context
      type(ek_model), intent(in) :: model
      integer(c_intptr_t), value :: members
      real(c_double) :: ensemble(*), workspace(*)
      real(c_double), value :: t0, t1
    end function
  end interface
end module

program learn_forcing
  use enkfml
  implicit none
  integer(c_intptr_t), parameter :: sites = 20, columns = sites + 1, members = 15
  type(ek_context) :: context
  type(ek_model) :: model
  real(c_double) :: truth(columns), ensemble(columns, members), analysis(columns, members)
  real(c_double) :: values(sites), std(sites) = 0.5d0
  real(c_double), allocatable :: workspace(:)
  integer(c_intptr_t) :: i, m
  integer :: k, draws = 0

  call ek_default_context(context)
  model = ek_model(ek_model_lorenz96, 0, sites, 1, 0.05d0, c_null_funptr)
  allocate(workspace(ek_etkf_workspace(members, sites) + ek_advance_workspace(context, model, members)))
  do i = 1, sites
    truth(i) = 3 * noise()
  end do
  truth(columns) = 8
  do m = 1, members
    do i = 1, columns
      ensemble(i, m) = merge(truth(i), 7d0, i <= sites) + noise()
    end do
  end do

  do k = 1, 100
    call check(ek_advance(context, model, 1_c_intptr_t, truth, 0d0, 0.05d0, workspace))
    call check(ek_advance(context, model, members, ensemble, 0d0, 0.05d0, workspace))
    do i = 1, sites
      values(i) = truth(i) + std(i) * noise()
    end do
    call check(ek_etkf(context, members, columns, ensemble, sites, ensemble(:sites, :), values, &
                       std, analysis, workspace))
    ensemble = analysis
  end do
  print '(es23.15)', sum(ensemble, 2) / members

contains
  real(c_double) function noise()
    draws = draws + 1
    noise = sqrt(2d0) * sin(real(draws, c_double)**2)
  end function

  subroutine check(status)
    integer(c_int), intent(in) :: status
    if (status /= 0) error stop 'enkfml reported an error'
  end subroutine
end program
