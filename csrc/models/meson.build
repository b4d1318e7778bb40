core_sources += files('control.c', 'members.c', 'solver.c', 'system.c')
