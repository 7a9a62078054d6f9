"""Simulated campaigns: waveforms, detectors, and a search that thresholds a noisy SNR."""
