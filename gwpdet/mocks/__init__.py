"""Mock catalogues of detections, with noisy data and posteriors that agree exactly with the selection.

`detections.py` draws the detected binaries. If they are to be observed, `observing.py` gives each one a loudness from
`loudness.py`, measured parameters from `noise.py`, and samples from `posterior.py`. See docs/mocks.md.
"""
