"""Which code this process runs."""

import time

VERSION = "0.1.0"
# A source file that has changed since then may differ from the code in memory.
IMPORTED_AT = time.time()
