"""python -m enkfml"""

import sys

from enkfml.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
