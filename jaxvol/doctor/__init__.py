"""Checking an installation on the device that it will use."""
