"""What the fork server does before it starts any worker. Nothing else may import this module.

Every worker is a copy of that process. So it starts in milliseconds, and shares the memory of what is loaded here.
"""

import gc
import os

from gwpdet_service import jobs

# A signal to the service's process group must not reach the workers, or their requests could not finish.
os.setpgrp()
jobs.warm_up()
gc.freeze()  # or each worker's first full collection would touch, and so copy, every page of objects
