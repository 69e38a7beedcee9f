"""`python -m benchmarks`."""

import os
import sys

from benchmarks.timing import ONE_THREAD

if __name__ == "__main__":
    os.environ.update(ONE_THREAD)  # read once, when NumPy is imported
    from benchmarks.command import main

    sys.exit(main())
