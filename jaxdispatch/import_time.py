"""When this process first imported the package. A source file that is newer may not be what is running."""

import time

IMPORTED_AT = time.time()
