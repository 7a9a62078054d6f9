"""What the fork server does before it starts any worker. Nothing else may import this module.

The fork server is the process of which every worker is a copy. A worker therefore starts in milliseconds, and shares
the memory of whatever is loaded here.
"""

import gc
import os

from gwpdet_service import jobs

# A signal to the service's process group must not reach the workers, or their requests could not finish.
os.setpgrp()

jobs.warm_up()

# Otherwise each worker's first full garbage collection would touch, and so copy, every page of shared objects.
gc.freeze()
