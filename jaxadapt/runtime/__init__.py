"""Threads, devices, processes, memory and progress. Nothing here knows of speech."""
