"""The HTTP service: routes, bodies, errors, limits, metrics and the explorer page."""

from gwpdet.former_names import keep_importable

keep_importable(
    {
        "gwpdet_service.bodies.reading": "gwpdet_service.bodies.requests",
        "gwpdet_service.observing": "gwpdet_service.monitoring",
    }
)
