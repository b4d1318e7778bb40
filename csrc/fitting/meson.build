core_sources += files('copies.c', 'linear.c', 'wide.c')
