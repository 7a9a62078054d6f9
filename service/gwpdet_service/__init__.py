"""The HTTP service: routes, bodies, errors, limits, metrics and the explorer page.

A request passes through `server`, `monitoring`, `admission`, `routes` and `pools`, which all run on one event loop.
Its body is then parsed and answered in a worker process, by `jobs`.
"""
