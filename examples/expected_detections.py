"""How many black hole mergers a published population gives in each run, beside the numbers that were found.

The population is the LVK's fit to GWTC-3, at a false-alarm rate of 1 per year. So it has seen the events of O1 to O3,
and O4a's number is a prediction. No model of gwpdet is fitted to any of the four.
"""

import argparse

from gwpdet import Client, Emulator
from gwpdet.populations.reference import CATALOGUE_RATES

FOUND = {"o1": 3, "o2": 7, "o3": 59, "o4a": 84}

flags = argparse.ArgumentParser(description=__doc__)
flags.add_argument("--url", help="Ask this service, and not this process")
flags.add_argument("--population", default="gwtc3_bbh", choices=list(CATALOGUE_RATES))
arguments = flags.parse_args()

gwtc4 = Client(arguments.url, "gwtc4") if arguments.url else Emulator("gwtc4")
answer = gwtc4.efficiency(population=arguments.population, rate=CATALOGUE_RATES[arguments.population])
print("Run   Expected  Model's error  Poisson's  Found")
for name, part in (*answer.by_run.items(), ("all", answer)):
    expected, found = part.expected_detections, FOUND.get(name, sum(FOUND.values()))
    print(f"{name:5} {expected:8.1f} {part.model_error * expected:14.1f} {expected**0.5:10.1f} {found:6}")
