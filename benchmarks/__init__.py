"""jaxkf beside its peers. Run ``python -m benchmarks``."""

import os

# A first call is timed with its compiling. The suites that time a later run name a folder.
os.environ["JAXKF_CACHE"] = "off"
