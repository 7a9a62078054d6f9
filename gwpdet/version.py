"""The release. Every answer and every file that has metadata records it."""

VERSION = "0.2.0"
