"""Mock data for a detection, and its posterior, that agree exactly with the selection. See docs/mocks.md."""
