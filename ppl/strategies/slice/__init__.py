"""Slice sampling."""
