core_sources += files('control.c', 'solver.c', 'system.c')
