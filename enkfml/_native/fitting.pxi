# Whole-record fits.
