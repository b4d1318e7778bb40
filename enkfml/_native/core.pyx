# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False, auto_pickle=False, binding=False, autotestdict=False
"""The compiled core, as one module so that the C library is linked once."""

include "engine.pxi"
include "ensemble.pxi"
include "parts.pxi"
include "bounds.pxi"
include "weights.pxi"
include "local.pxi"
include "system.pxi"
include "fitting.pxi"
include "inflation.pxi"
include "errors.pxi"
include "noise.pxi"
include "forecast.pxi"
include "observer.pxi"
include "recorder.pxi"
include "cycle.pxi"
