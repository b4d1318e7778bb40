# What C calls compute with: SciPy's LAPACK, the kernels, threads and a workspace.
cimport cython
from cpython.buffer cimport (
    PyBUF_C_CONTIGUOUS,
    PyBUF_FORMAT,
    PyBUF_WRITABLE,
    PyBuffer_Release,
    PyObject_GetBuffer,
)
from cpython.pycapsule cimport PyCapsule_GetName, PyCapsule_GetPointer
from cpython.pythread cimport (
    NOWAIT_LOCK,
    WAIT_LOCK,
    PyThread_acquire_lock,
    PyThread_allocate_lock,
    PyThread_free_lock,
    PyThread_release_lock,
    PyThread_type_lock,
)
from libc.stdint cimport uintptr_t

from . cimport c

import os
import threading

import numpy as np
import scipy
from scipy.linalg import cython_blas, cython_lapack

from enkfml.errors import NumericalError


cdef void *routine(module, name) except NULL:
    # Read at run time, not cimported: Cython would compare signatures as text, and SciPy has
    # respelled its integer type between releases.
    capsule = module.__pyx_capi__[name]
    return PyCapsule_GetPointer(capsule, PyCapsule_GetName(capsule))


if scipy.show_config("dicts")["Build Dependencies"]["blas"].get("cython blas ilp64"):
    raise ImportError("enkfml needs a SciPy whose Cython BLAS has 32-bit integers")

cdef c.ek_lapack lapack
(<void **>&lapack.dgemm)[0] = routine(cython_blas, "dgemm")
(<void **>&lapack.dsyevd)[0] = routine(cython_lapack, "dsyevd")
(<void **>&lapack.dgesvd)[0] = routine(cython_lapack, "dgesvd")
(<void **>&lapack.dsytrd)[0] = routine(cython_lapack, "dsytrd")

LAPACK_TABLE = <uintptr_t>&lapack

# Best first. Asking the processor is slow on virtual machines, so it is done once.
cdef dict kernel_tables = {}
for _name in ("avx512", "avx2", "baseline", "wide"):
    if c.ek_select_kernels(_name.encode()) != NULL:
        kernel_tables[_name] = <uintptr_t>c.ek_select_kernels(_name.encode())
KERNELS = tuple(kernel_tables)


cdef int check(c.ek_status status) except -1:
    if status == c.EK_OK:
        return 0
    text = c.ek_status_text(status).decode()
    raise ValueError(text) if status == c.EK_BAD_ARGUMENT else NumericalError(text)


cdef int require(bint condition, str what) except -1:
    if not condition:
        raise ValueError(f"mismatched {what}")
    return 0


cdef double *data(array) except? NULL:
    """Of a contiguous array of doubles, which the caller keeps alive."""
    cdef Py_buffer view
    PyObject_GetBuffer(array, &view, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT | PyBUF_WRITABLE)
    cdef double *start = <double *>view.buf
    cdef bint fits = view.format[0] == b"d"
    PyBuffer_Release(&view)
    require(fits, "array type")
    return start


cdef aligned_zeros(Py_ssize_t rows, Py_ssize_t width):
    """A matrix whose rows start on cache lines."""
    block = np.zeros(rows * width + 8)
    cdef Py_ssize_t skip = (8 - <uintptr_t>data(block) // 8 % 8) % 8
    return block[skip:skip + rows * width].reshape(rows, width)


cdef bint wait_for(PyThread_type_lock lock) noexcept nogil:
    """Tries for a fraction of a millisecond first: a sleeping core takes about as long to wake."""
    cdef int _
    for _ in range(50_000):
        if PyThread_acquire_lock(lock, NOWAIT_LOCK):
            return True
    return PyThread_acquire_lock(lock, WAIT_LOCK)


@cython.final
@cython.internal
cdef class Worker:
    """A thread that waits for tasks without the GIL."""

    cdef PyThread_type_lock go, done
    cdef c.ek_task task
    cdef void *argument
    cdef int number

    def __cinit__(self, int number):
        self.number = number
        self.go, self.done = PyThread_allocate_lock(), PyThread_allocate_lock()
        if self.go == NULL or self.done == NULL:
            raise MemoryError
        PyThread_acquire_lock(self.go, WAIT_LOCK)
        PyThread_acquire_lock(self.done, WAIT_LOCK)

    def __dealloc__(self):
        if self.go != NULL:
            PyThread_free_lock(self.go)
        if self.done != NULL:
            PyThread_free_lock(self.done)

    def serve(self):
        with nogil:
            while wait_for(self.go) and self.task != NULL:
                self.task(self.argument, self.number)
                PyThread_release_lock(self.done)


cdef enum:
    MAX_WORKERS = 256


@cython.final
@cython.no_gc_clear
cdef class Engine:
    """Not for two threads at once: every filter has its own.

    ENKFML_KERNELS names the instruction set to use, and ENKFML_LAPACK_ONLY=1 turns the
    polynomial routes off. Both are for tests and benchmarks.
    """

    cdef c.ek_context context
    cdef void *team[MAX_WORKERS]
    cdef list threads
    cdef object process, buffer
    cdef double *space
    cdef size_t capacity
    cdef readonly int workers
    cdef readonly str kernels

    def __init__(self, int workers=1):
        require(1 <= workers <= MAX_WORKERS, "workers")
        self.workers = workers
        self.kernels = os.environ.get("ENKFML_KERNELS") or KERNELS[0]
        if self.kernels not in kernel_tables:
            raise ValueError(f"ENKFML_KERNELS is {self.kernels!r}; this machine has {KERNELS}")
        self.context.kernels = <const c.ek_kernels *><uintptr_t>kernel_tables[self.kernels]
        self.context.lapack = &lapack
        self.context.lapack_only = os.environ.get("ENKFML_LAPACK_ONLY") == "1"
        self.context.workers = workers
        self.context.run_team = run_team
        self.context.team = <void *>self

    def __reduce__(self):
        return Engine, (self.workers,)

    def __dealloc__(self):
        cdef Worker worker
        for worker in self.threads or ():
            worker.task = NULL
            PyThread_release_lock(worker.go)

    cdef const c.ek_context *ready(self) except NULL:
        # Threads start at first use, and again in a forked child, which inherits none.
        if self.workers > 1 and self.process != os.getpid():
            self.threads = []
            for number in range(1, self.workers):
                worker = Worker(number)
                self.threads.append(worker)
                self.team[number] = <void *>worker
                threading.Thread(target=worker.serve, name="enkfml worker", daemon=True).start()
            self.process = os.getpid()
        return &self.context

    cdef double *workspace(self, size_t doubles) except NULL:
        if doubles > self.capacity or self.space == NULL:
            self.buffer, self.capacity = None, 0
            self.buffer = np.empty(doubles + doubles // 8 + 8)
            self.space = data(self.buffer)
            self.space += (8 - <uintptr_t>self.space // 8 % 8) % 8
            self.capacity = doubles + doubles // 8
        return self.space


cdef void run_team(void *engine, c.ek_task task, void *argument) noexcept nogil:
    cdef void **team = (<Engine>engine).team
    cdef int k, workers = (<Engine>engine).workers
    for k in range(1, workers):
        (<Worker>team[k]).task = task
        (<Worker>team[k]).argument = argument
        PyThread_release_lock((<Worker>team[k]).go)
    task(argument, 0)
    for k in range(1, workers):
        wait_for((<Worker>team[k]).done)
