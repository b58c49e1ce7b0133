"""The recogniser, and counting its errors."""
