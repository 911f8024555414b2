"""Checks of compiled models in software that we do not ship: other engines, and Netron."""
