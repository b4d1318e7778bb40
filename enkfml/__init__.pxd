# Lets Cython find enkfml.capi.
