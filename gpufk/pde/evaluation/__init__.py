"""Requests, and their values on one grid."""
